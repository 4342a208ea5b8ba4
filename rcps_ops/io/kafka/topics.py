"""The topics that a configuration needs, and what their settings mean for the service."""

import logging

from rcps_ops.config import Config
from rcps_ops.io.kafka.admin import KafkaAdmin

log = logging.getLogger(__name__)

COMPACTED = {"cleanup.policy": "compact"}
_ENVELOPE_BYTES = 8192  # the most that a request or a dead letter adds to its contents


def create_topics(admin: KafkaAdmin, config: Config) -> None:
    topics = config.topics
    for topic in (*topics.events, topics.labels, *config.request_topics, topics.dead_letters):
        if admin.create_if_missing(topic):
            log.info("Created the topic %s.", topic)
            if topic in topics.events:
                log.warning("No events will come until your models write to %s.", topic)
    if admin.create_if_missing(topics.thresholds, COMPACTED):
        log.info("Created the topic %s, compacted.", topics.thresholds)
    for topic in (topics.thresholds, topics.dead_letters):
        if fault := cleanup_fault(config, topic, admin.settings(topic).get("cleanup.policy")):
            log.warning("On the topic %s, %s.", topic, fault)


def cleanup_fault(config: Config, topic: str, policy: str | None) -> str | None:
    """What is wrong with a topic's cleanup.policy, if that is known."""
    if topic == config.topics.thresholds and policy not in (None, "compact"):
        return "retention can delete the thresholds: set cleanup.policy to compact"
    if topic == config.topics.dead_letters and "compact" in (policy or ""):
        return "compaction refuses dead letters, which have no key: set cleanup.policy to delete"
    return None


def payload_room(admin: KafkaAdmin, config: Config) -> int:
    """The largest payload that the producer and the topics take."""
    sizes = [int(config.kafka.get("message.max.bytes", 1_000_000))]
    for topic in (*config.request_topics, config.topics.dead_letters):
        sizes.append(int(admin.settings(topic).get("max.message.bytes", sizes[0])))
    return max(min(sizes) - _ENVELOPE_BYTES, min(sizes) // 2)


def with_payload_limit(config: Config, most_bytes: int) -> Config:
    limits = config.limits.model_copy(update={"max_payload_bytes": most_bytes})
    return config.model_copy(update={"limits": limits})


def fitted_to_kafka(admin: KafkaAdmin, config: Config) -> Config:
    room = payload_room(admin, config)
    if room >= config.limits.max_payload_bytes:
        return config
    log.warning("Payloads are limited to %d bytes, which is what Kafka takes.", room)
    return with_payload_limit(config, room)
