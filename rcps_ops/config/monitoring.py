"""The `[monitoring]` section."""

from typing import Annotated, Literal

from pydantic import Field

from rcps_ops.config.values import Seconds, Section

DEFAULT_PORT = 9712


class Monitoring(Section):
    enabled: bool = True
    """Whether to serve the live page, the metrics and the health endpoints."""
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    """Where to listen. The endpoints have no authentication, and show model names and thresholds.
    """
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    """The default is 9712, and the service runs without endpoints if that is taken. If you set a
    port and it is taken, the service exits. With `--processes`, process i uses `port` + i.
    """
    quiet_after: Seconds = 300.0
    """How long a silence must last to count as `no_events` or `no_answers`."""
    log_format: Literal["text", "json"] = "text"
    """With `"json"`, each line of the log is one object."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe messages that are logged."""
