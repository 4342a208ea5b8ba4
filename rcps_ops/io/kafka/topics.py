"""The topics that a configuration needs, and what their settings mean for the service."""

import logging
from collections.abc import Callable, Sequence

from rcps_ops.config import Config
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import BATCH_BYTES
from rcps_ops.io.kafka.metadata_poller import MetadataSnapshot

log = logging.getLogger(__name__)

COMPACTED = {"cleanup.policy": "compact"}
_ENVELOPE_BYTES = 8192  # the most that a request or a dead letter adds to its contents
_BATCH_HEADER_BYTES = 128
_MISSING_SECONDS = 5.0


def create_topics(admin: KafkaAdmin, config: Config) -> None:
    topics = config.topics
    for topic in (*config.input_topics, *config.request_topics, topics.dead_letters):
        if admin.create_if_missing(topic):
            log.info("Created the topic %s.", topic)
            if topic in topics.events:
                log.warning("No events will come until your models write to %s.", topic)
    if admin.create_if_missing(topics.thresholds, COMPACTED):
        log.info("Created the topic %s, compacted.", topics.thresholds)
    for topic in (topics.thresholds, topics.dead_letters):
        fault = cleanup_fault(config, topic, admin.settings(topic).get("cleanup.policy"))
        if fault:
            log.warning("On the topic %s, %s.", topic, fault)


def cleanup_fault(config: Config, topic: str, policy: str | None) -> str | None:
    """What is wrong with a topic's cleanup.policy, if that is known."""
    if topic == config.topics.thresholds and policy not in (None, "compact"):
        return "retention can delete the thresholds: set cleanup.policy to compact"
    if topic == config.topics.dead_letters and "compact" in (policy or ""):
        return "compaction refuses dead letters, which have no key: set cleanup.policy to delete"
    return None


def _largest_batch(admin: KafkaAdmin, config: Config, topics: Sequence[str]) -> int:
    """The most bytes that the producer and all these topics take at once, as far as is known."""
    own = int(config.kafka.get("message.max.bytes", 1_000_000))
    return min(own, *(int(admin.settings(each).get("max.message.bytes", own)) for each in topics))


def payload_room(admin: KafkaAdmin, config: Config) -> int:
    """The largest payload that the producer and the topics take."""
    size = _largest_batch(admin, config, [*config.request_topics, config.topics.dead_letters])
    return max(size - _ENVELOPE_BYTES, size // 2)


def with_payload_limit(config: Config, most_bytes: int) -> Config:
    limits = config.limits.model_copy(update={"max_payload_bytes": most_bytes})
    return config.model_copy(update={"limits": limits})


def fitted_to_kafka(admin: KafkaAdmin, config: Config) -> Config:
    """The configuration, with batches and payloads no larger than the output topics take."""
    batch_bytes = _largest_batch(admin, config, config.output_topics) - _BATCH_HEADER_BYTES
    if batch_bytes < int(config.kafka.get("batch.size", BATCH_BYTES)):
        properties = config.kafka | {"batch.size": str(max(batch_bytes, 1))}
        config = config.model_copy(update={"kafka": properties})
    room = payload_room(admin, config)
    if room >= config.limits.max_payload_bytes:
        return config
    log.warning("Payloads are limited to %d bytes, which is what Kafka takes.", room)
    return with_payload_limit(config, room)


class ThresholdsTopicMonitor:
    """Notices when the thresholds topic loses records, which new subscribers would then lack."""

    def __init__(self, topic: str, first: MetadataSnapshot, republish: Callable[[], None]) -> None:
        self._topic = topic
        self._republish = republish
        self._known = first.topics[topic]
        self._missing_at: float | None = None

    def __call__(self, metadata: MetadataSnapshot) -> None:
        before = self._known
        now = metadata.topics[self._topic]
        if not now.ends:
            self._missing_at = self._missing_at or metadata.time
            # A broker that has only just started may not know the topic yet.
            if metadata.time - self._missing_at > _MISSING_SECONDS:
                raise BrokerError(
                    f"the topic {self._topic!r} has been deleted, or this client's rights on it "
                    "revoked: start the service again, and it creates the topic and publishes "
                    "every threshold anew"
                )
            return
        self._known = now
        self._missing_at = None
        # Brokers before Kafka 2.8 give no topic id, so a shorter log counts too.
        is_shorter = any(
            now.high_watermarks.get(partition, 0) < end
            for partition, end in before.high_watermarks.items()
        )
        if now.topic_id != before.topic_id or is_shorter:
            # The producer's sequence numbers belong to the old log, so only a new one can write.
            raise BrokerError(
                f"the topic {self._topic!r} has been deleted and created again, or has lost its "
                "latest records: start the service again, and it publishes every threshold anew"
            )
        if any(now.low_watermarks[at] > start for at, start in before.low_watermarks.items()):
            log.info("Old records have left %s. Publishing every threshold again.", self._topic)
            self._republish()
