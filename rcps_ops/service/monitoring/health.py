"""Whether this process should be restarted, and whether it is doing its work."""

from rcps_ops.config import Config
from rcps_ops.dataflow.source import Reading
from rcps_ops.service.monitoring.diagnosis import span


def _overdue_after(config: Config) -> float:
    return 30 + 3 * config.state.checkpoint_interval


def why_not_alive(reading: Reading, now: float) -> str | None:
    """Only a hung dataflow counts. A restart mends neither Kafka nor a peer that is late."""
    config = reading.config
    # A write may rightly block the dataflow for the whole of an outage.
    patience = config.service.outage_timeout + _overdue_after(config)
    if reading.polled_at and now - reading.polled_at > patience:
        return f"the dataflow has not run for {span(now - reading.polled_at)}"
    return None


def why_not_ready(reading: Reading, now: float) -> str | None:
    if reading.stopping.is_set():
        return "stopping"
    if not reading.watch.reachable:
        return "Kafka cannot be reached"
    if not reading.checkpoint_at:
        return "waiting for the first checkpoint"
    if now - reading.checkpoint_at > _overdue_after(reading.config):
        return f"no checkpoint for {span(now - reading.checkpoint_at)}"
    return None
