"""The `[label_studio]` section."""

from rcps_ops.config.values import Section


class LabelStudio(Section):
    pass
