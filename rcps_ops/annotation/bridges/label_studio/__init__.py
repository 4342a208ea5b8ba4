"""Turn label requests into Label Studio tasks, and finished annotations into labels.

The section [label_studio] of CONFIG names the server and the token.
"""

from rcps_ops.annotation.bridges.label_studio.bridge import add_arguments, build

__all__ = ["add_arguments", "build"]
