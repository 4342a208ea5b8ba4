"""What the thresholds topic says now."""

import logging

from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.reading import read_to_end
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import ThresholdUpdate

log = logging.getLogger(__name__)


def recency_key(update: ThresholdUpdate) -> tuple[int, bool, float]:
    return update.generation, update.status == "certified", -(update.beta or 0)


def locate_published(
    admin: KafkaAdmin, topic: str, codec: Codec
) -> dict[str, tuple[int, ThresholdUpdate]]:
    """The latest update for each key, with its partition."""
    held: dict[tuple[str, int], ThresholdUpdate] = {}
    for record in read_to_end(admin, topic):
        number = record.partition() or 0
        if record.value() is None:
            held.pop(((record.key() or b"").decode(errors="replace"), number), None)
        elif isinstance(update := codec.read_threshold(record), str):
            log.warning("Ignoring offset %s of %s: %s", record.offset(), topic, update)
        elif recency_key(update) >= recency_key(held.get((update.key, number), update)):
            held[update.key, number] = update
    # Partitions have no order among them, should a key be on several.
    by_lateness = sorted(held.items(), key=lambda item: recency_key(item[1]))
    return {key: (number, update) for (key, number), update in by_lateness}


def read_published(admin: KafkaAdmin, topic: str, codec: Codec) -> dict[str, ThresholdUpdate]:
    """The latest update for each key."""
    return {key: update for key, (_, update) in locate_published(admin, topic, codec).items()}
