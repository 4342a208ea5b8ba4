"""Whether this process should be restarted, and whether it is doing its work."""

from rcps_ops.config import Config
from rcps_ops.dataflow.source import SourceState
from rcps_ops.presentation.wording import duration_text


def _overdue_after(config: Config) -> float:
    return 30 + 3 * config.state.checkpoint_interval


def why_not_alive(source_state: SourceState, now: float) -> str | None:
    """Only a hung dataflow counts. A restart fixes neither Kafka nor a late peer."""
    config = source_state.config
    # A write may rightly block the dataflow for the whole of an outage.
    outage_timeout = config.service.outage_timeout + _overdue_after(config)
    if source_state.polled_at and now - source_state.polled_at > outage_timeout:
        return f"the dataflow has not run for {duration_text(now - source_state.polled_at)}"
    return None


def why_not_ready(source_state: SourceState, now: float) -> str | None:
    if source_state.stopping.is_set():
        return "stopping"
    if not source_state.poller.reachable:
        return "Kafka cannot be reached"
    if not source_state.checkpoint_at:
        return "waiting for the first checkpoint"
    if now - source_state.checkpoint_at > _overdue_after(source_state.config):
        return f"no checkpoint for {duration_text(now - source_state.checkpoint_at)}"
    return None
