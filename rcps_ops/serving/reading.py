"""One pass over the thresholds topic, from its start and onward."""

import logging
from collections import defaultdict
from collections.abc import Mapping

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from rcps_ops.core.risks.rules import INTERVAL, RULES
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TopicDeniedError, TopicOffsets
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_consumer
from rcps_ops.io.serialization import Codec
from rcps_ops.serving.latest import KeyHistory
from rcps_ops.serving.threshold import ServedThreshold

log = logging.getLogger(__name__)

_OUR_SCHEMA_VERSION = ServedThreshold.model_fields["schema_version"].default


class ThresholdTopicReader:
    def __init__(
        self, properties: Properties, topic: str, topic_offsets: TopicOffsets, codec: Codec
    ) -> None:
        self._topic, self._codec = topic, codec
        self._topic_id = topic_offsets.topic_id
        self._positions = dict.fromkeys(topic_offsets.ends, 0)
        self._histories: defaultdict[str, KeyHistory] = defaultdict(KeyHistory)
        self._touched: set[str] = set()
        self.skipped = 0
        self._consumer = make_consumer(
            properties,
            enable_partition_eof=True,
            auto_offset_reset="earliest",
            error_cb=ClientErrorTracker(),
        )
        self._consumer.assign(
            [TopicPartition(topic, at, OFFSET_BEGINNING) for at in topic_offsets.ends]
        )

    def fits(self, topic_offsets: TopicOffsets) -> bool:
        """False once partitions were added, or the topic was cut short or made anew."""
        if (
            topic_offsets.topic_id != self._topic_id
            or topic_offsets.ends.keys() != self._positions.keys()
        ):
            return False
        return all(
            self._positions[partition] <= end
            for partition, end in topic_offsets.high_watermarks.items()
        )

    def has_reached(self, ends: Mapping[int, int]) -> bool:
        return all(self._positions[partition] >= end for partition, end in ends.items())

    def advance(self, wait: float) -> None:
        first = self._consumer.poll(wait)
        for record in [] if first is None else [first, *self._consumer.consume(10_000, 0)]:
            partition, offset = record.partition() or 0, record.offset() or 0
            if (error := record.error()) is None:
                self._take(record, partition)
                self._positions[partition] = offset + 1
            # The last offset may hold no record: a transaction marker, or one compacted away.
            elif error.code() == KafkaError._PARTITION_EOF:
                self._positions[partition] = offset
            elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise TopicDeniedError(self._topic, "read")
            elif error.fatal():
                raise BrokerError(f"cannot read the topic {self._topic!r}: {error.str()}")

    def _take(self, record: Message, partition: int) -> None:
        update = None if record.value() is None else self._decode(record)
        if isinstance(update, str):
            self.skipped += 1
            place = f"{self._topic}, partition {partition}, offset {record.offset()}"
            log.warning("Ignoring %s: %s", place, update)
            return
        key = update.key if update else (record.key() or b"").decode(errors="replace")
        self._histories[key].add(partition, record.timestamp()[1], update)
        self._touched.add(key)

    def _decode(self, record: Message) -> ServedThreshold | str:
        update = self._codec.read(ServedThreshold, record)
        if isinstance(update, str) or update.schema_version <= _OUR_SCHEMA_VERSION:
            return update
        if update.rule not in RULES and update.rule != INTERVAL:
            return f"the rule {update.rule!r} is from a newer release: upgrade rcps-ops here"
        return update

    def take_updates(self) -> dict[str, ServedThreshold | None]:
        """The latest for each key that had a record since the last call."""
        touched, self._touched = self._touched, set()
        return {key: self._histories[key].latest() for key in touched}

    def close(self) -> None:
        self._consumer.close()
