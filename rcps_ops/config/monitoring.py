"""The `[monitoring]` section."""

from typing import Annotated, Literal

from pydantic import Field

from rcps_ops.config.values import Seconds, Section

DEFAULT_PORT = 9712


class Monitoring(Section):
    enabled: bool = True
    """Whether to serve the metrics and the health routes."""
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """Left out, it is the default port if that is free."""
    quiet_after: Seconds = 300.0
    """How long a silence must last to count as no events, or no answers."""
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
