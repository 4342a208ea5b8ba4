"""Answer label requests with a language model behind an OpenAI-compatible endpoint.

The guarantee is then about that model's labels, which may differ from a person's.
"""

from rcps_ops.annotation.bridges.llm.bridge import add_arguments, build

__all__ = ["add_arguments", "build"]
