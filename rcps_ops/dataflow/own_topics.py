"""The control topic and the record topic. The service runs without either."""

import logging
from collections.abc import Mapping
from contextlib import suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from rcps_ops.config import Config
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin, TopicDeniedError
from rcps_ops.io.kafka.clients import BATCH_BYTES, ClientErrorTracker, make_admin

log = logging.getLogger(__name__)

KEPT_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1"}
_HEADER_BYTES = 256
_LEAST_BYTES = 16_384  # the smallest part of an entry, with the longest names


def create_with_one_partition(
    admin: KafkaAdmin, topic: str, settings: Mapping[str, str] | None = None
) -> None:
    """One partition keeps the order of its messages."""
    if not admin.partitions(topic):
        client = make_admin(admin.properties, ClientErrorTracker())
        wanted = NewTopic(topic, 1, -1, config=dict(settings or {}))
        with suppress(KafkaException):
            client.create_topics([wanted], request_timeout=TIMEOUT)[topic].result()
        admin.create_if_missing(topic)  # waits for it to appear, or says why it cannot


def record_room(admin: KafkaAdmin, config: Config) -> int:
    """The largest message for a record topic that exists. Raises `BrokerError` if it is unfit."""
    topic = config.topics.record
    rights = admin.topic_rights(topic)
    if rights is not None and "WRITE" not in rights:
        raise TopicDeniedError(topic, "write to")
    settings = admin.settings(topic)
    if "compact" in settings.get("cleanup.policy", ""):
        raise BrokerError(f"compaction would thin out {topic!r}: set cleanup.policy to delete")
    batch = int(config.kafka.get("batch.size", BATCH_BYTES))
    own = int(config.kafka.get("message.max.bytes", 1_000_000))
    taken = int(settings.get("max.message.bytes", own))
    needed = max(min(batch, own), _LEAST_BYTES)
    if min(own, taken) < needed:
        raise BrokerError(f"{topic!r} needs a max.message.bytes of at least {needed:,}: raise it")
    return min(own, taken) - _HEADER_BYTES


def open_record(admin: KafkaAdmin, config: Config) -> int | None:
    """Create the record topic and give its `record_room`, or None if no record is to be kept."""
    if not config.service.record:
        return None
    try:
        create_with_one_partition(admin, config.topics.record, KEPT_FOR_EVER)
        return record_room(admin, config)
    except BrokerError as error:
        log.warning(
            "Running without a record, so `rcps-ops report` will not cover this time: %s. "
            "To accept that, set record = false under [service].",
            error,
        )
        return None
