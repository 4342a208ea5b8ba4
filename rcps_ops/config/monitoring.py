"""The `[monitoring]` section."""

from rcps_ops.config.values import Section


class Monitoring(Section):
    pass
