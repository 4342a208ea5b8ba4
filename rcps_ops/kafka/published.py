"""What the thresholds topic says now."""

import logging

from rcps_ops.formats import Codec
from rcps_ops.kafka.cluster import Cluster
from rcps_ops.kafka.reading import read_to_end
from rcps_ops.messages import ThresholdUpdate

log = logging.getLogger(__name__)


def _lateness(update: ThresholdUpdate) -> tuple[int, bool, float]:
    return update.generation, update.status == "certified", -(update.beta or 0)


def read_published(cluster: Cluster, topic: str, codec: Codec) -> dict[str, ThresholdUpdate]:
    """The latest update for each key."""
    latest: dict[str, ThresholdUpdate] = {}
    for record in read_to_end(cluster, topic):
        if record.value() is None:
            latest.pop((record.key() or b"").decode(errors="replace"), None)
        elif isinstance(update := codec.read_threshold(record), str):
            log.warning("Ignoring offset %s of %s: %s", record.offset(), topic, update)
        # Adding partitions moves a key, so the order of reading is not that of writing.
        elif update.key not in latest or _lateness(update) >= _lateness(latest[update.key]):
            latest[update.key] = update
    return latest
