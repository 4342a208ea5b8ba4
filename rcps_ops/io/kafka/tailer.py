"""Read topics from their start, with no consumer group and no stored offsets."""

from collections.abc import Iterator, Mapping
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TopicDeniedError, TopicOffsets
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_consumer

_BATCH_RECORDS = 10_000
_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)


def raise_if_unreadable(record: Message, error: KafkaError) -> None:
    """Raise for the consumer errors that no retry will fix."""
    topic = str(record.topic())
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise TopicDeniedError(topic, "read")
    if error.fatal() or error.code() in _UNREADABLE:
        raise BrokerError(
            f"cannot read the topic {topic!r}, partition {record.partition()}: {error.str()}"
        )


class TopicTailer:
    """Reads the committed records of the topics that it follows, and knows how far it has got.

    If retention overtakes it, it continues from the oldest record that is left.
    """

    def __init__(self, properties: Properties, **consumer_settings: Any) -> None:
        self.errors = ClientErrorTracker()
        self._consumer = make_consumer(
            properties,
            enable_partition_eof=True,
            auto_offset_reset="earliest",
            error_cb=self.errors,
            **consumer_settings,
        )
        self._topic_ids: dict[str, str | None] = {}
        self._positions: dict[str, dict[int, int]] = {}

    def follow(self, topic: str, offsets: TopicOffsets, last: int | None = None) -> None:
        """Start on the partitions that are not yet followed, or on their `last` offsets only."""
        self._topic_ids[topic] = offsets.topic_id
        positions = self._positions.setdefault(topic, {})
        for partition in sorted(offsets.ends.keys() - positions.keys()):
            start = offsets.low_watermarks[partition]
            positions[partition] = max(offsets.ends[partition] - last, start) if last else start
            first = positions[partition] if last else OFFSET_BEGINNING
            self._consumer.incremental_assign([TopicPartition(topic, partition, first)])

    def is_current(self, topic: str, offsets: TopicOffsets) -> bool:
        """False once partitions were added, or the topic was truncated or created again."""
        positions = self._positions[topic]
        return (
            offsets.topic_id == self._topic_ids[topic]
            and offsets.ends.keys() == positions.keys()
            and all(positions[at] <= end for at, end in offsets.high_watermarks.items())
        )

    def has_reached(self, topic: str, ends: Mapping[int, int]) -> bool:
        """Whether every record before these offsets has been given out."""
        return all(self._positions[topic][partition] >= end for partition, end in ends.items())

    def poll(self, timeout: float = 0, most: int = _BATCH_RECORDS) -> Iterator[Message]:
        """The records that have arrived. It waits up to `timeout` seconds for the first."""
        first = self._consumer.poll(timeout)
        if first is None:
            return
        for record in [first, *self._consumer.consume(most - 1, 0)]:
            error = record.error()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise_if_unreadable(record, error)
                self.errors(error)
                continue
            # The last offset may hold a transaction marker or be compacted away, so the end of a
            # partition moves the position too.
            position = (record.offset() or 0) + (error is None)
            self._positions[str(record.topic())][record.partition() or 0] = position
            if error is None:
                yield record

    def close(self) -> None:
        self._consumer.close()
