"""One pass over the thresholds topic, from its start and onward."""

import logging
from collections import defaultdict

from confluent_kafka import Message

from rcps_ops.core.risks.rules import INTERVAL, RULES
from rcps_ops.io.kafka.admin import TopicOffsets
from rcps_ops.io.kafka.clients import Properties
from rcps_ops.io.kafka.published import KeyHistory, add_record
from rcps_ops.io.kafka.tailer import TopicTailer
from rcps_ops.io.serialization import Codec
from rcps_ops.serving.threshold import ServedThreshold

log = logging.getLogger(__name__)

_BATCH_RECORDS = 500  # under gevent, requests wait while a batch is decoded
_OUR_SCHEMA_VERSION = ServedThreshold.model_fields["schema_version"].default


class ThresholdTopicReader:
    """Decodes the thresholds topic, and keeps the latest update of each key."""

    def __init__(
        self, properties: Properties, topic: str, offsets: TopicOffsets, codec: Codec
    ) -> None:
        self._codec = codec
        self._histories: defaultdict[str, KeyHistory[ServedThreshold]] = defaultdict(KeyHistory)
        self._touched: set[str] = set()
        self.skipped = 0
        self.tailer = TopicTailer(properties)
        self.tailer.follow(topic, offsets)

    def advance(self) -> int:
        """Take some of the records that have arrived, without waiting, and say how many."""
        records = list(self.tailer.poll(most=_BATCH_RECORDS))
        for record in records:
            update = None if record.value() is None else self._decode(record)
            if isinstance(update, str):
                self.skipped += 1
                location = (record.topic(), record.partition(), record.offset())
                log.warning("Ignoring %s, partition %s, offset %s: %s", *location, update)
            else:
                self._touched.add(add_record(self._histories, record, update))
        return len(records)

    def _decode(self, record: Message) -> ServedThreshold | str:
        update = self._codec.read(ServedThreshold, record)
        if isinstance(update, str) or update.schema_version <= _OUR_SCHEMA_VERSION:
            return update
        if update.rule not in RULES and update.rule != INTERVAL:
            return f"the rule {update.rule!r} is from a newer release: upgrade rcps-ops here"
        return update

    def take_updates(self) -> dict[str, ServedThreshold | None]:
        """The latest for each key that had a record since the last call."""
        touched = self._touched
        self._touched = set()
        return {key: self._histories[key].latest() for key in touched}
