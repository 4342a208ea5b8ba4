"""The `[formats]` section."""

from rcps_ops.config.values import Section


class Formats(Section):
    pass
