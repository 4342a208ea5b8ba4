"""Read partitions from offsets that the caller stores, and notice when records have gone."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from rcps_ops.config import Config
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TopicOffsets
from rcps_ops.io.kafka.clients import ClientErrorTracker, make_consumer
from rcps_ops.io.kafka.commits import Positions
from rcps_ops.io.kafka.metadata_poller import INTERVAL, MetadataSnapshot
from rcps_ops.io.kafka.tailer import raise_if_unreadable

log = logging.getLogger(__name__)
_SHORTEST_STALL = 10.0


def describe_recreated_topic(topic: str) -> str:
    return f"the topic {topic!r} has been deleted and created again"


def describe_lost_offset(topic: str, partition: int, offset: int, now: TopicOffsets) -> str | None:
    """Why reading cannot resume at this offset, or None if it can."""
    if offset < 0 or partition not in now.low_watermarks:
        return None
    start = now.low_watermarks[partition]
    end = now.high_watermarks[partition]
    location = f"the topic {topic!r}, partition {partition}"
    if offset < start:
        return f"retention has removed offsets {offset} to {start - 1} of {location}"
    if offset > end:
        return f"{location}, was read to offset {offset}, but now ends at {end}"
    return None


class PartitionReader:
    """Reads those partitions of `topics` whose number `is_mine`. `state` is from `snapshot`."""

    def __init__(
        self,
        config: Config,
        topics: Sequence[str],
        is_mine: Callable[[int], bool],
        state: dict[str, Any],
    ) -> None:
        self._config = config
        self._topics = topics
        self._is_mine = is_mine
        self._offsets: dict[str, dict[int, int]] = state.get("offsets", {})
        self._topic_ids: dict[str, str] = state.get("topic_ids", {})
        self._consumer: Consumer | None = None
        self._assigned: list[TopicPartition] = []
        self._refused_at: dict[tuple[str, int], float] = {}
        self._errors = ClientErrorTracker()
        self._polls_without_progress = 0

    def snapshot(self) -> dict[str, Any]:
        return {"offsets": self._offsets, "topic_ids": self._topic_ids}

    @property
    def positions(self) -> Positions:
        reached = {
            (topic, at): self._offsets[topic][at] for topic, at in self._assigned_partitions()
        }
        return {partition: offset for partition, offset in reached.items() if offset >= 0}

    def _assigned_partitions(self) -> list[tuple[str, int]]:
        return [(assigned.topic, assigned.partition) for assigned in self._assigned]

    def has_read(self, topic: str, ends: dict[int, int]) -> bool:
        offsets = self._offsets[topic]
        return not self._refused_at and all(
            max(offsets.get(number, 0), 0) >= end
            for number, end in ends.items()
            if self._is_mine(number)
        )

    def unread_topics(self, metadata: MetadataSnapshot) -> list[str]:
        return [t for t in self._topics if not self.has_read(t, metadata.topics[t].ends)]

    def skip_history(self, topic: str, topic_offsets: TopicOffsets) -> None:
        """Start at the end, unless this topic has been read before."""
        ends = {
            number: end
            for number, end in topic_offsets.high_watermarks.items()
            if self._is_mine(number)
        }
        self._offsets.setdefault(topic, ends)

    def adjust_to(self, metadata: MetadataSnapshot) -> bool:
        """Take up added partitions, and deal with lost offsets. Says whether anything changed."""
        moved = [self._left_old_topic(topic, metadata.topics[topic]) for topic in self._topics]
        # Only metadata from after the refusal of an offset can tell its cause.
        for topic, number in [p for p, at in self._refused_at.items() if at < metadata.time]:
            self._leave_lost_offset(topic, number, metadata.topics[topic])
            moved.append(True)
        partitions = [
            (topic, number)
            for topic in self._topics
            for number in sorted(metadata.topics[topic].ends)
            if self._is_mine(number)
        ]
        if any(moved) or partitions != self._assigned_partitions():
            self._assign(partitions)
            return True
        self._check_for_stall(metadata)
        return False

    def _assign(self, partitions: list[tuple[str, int]]) -> None:
        # A new consumer has no fetched records, positions or metadata left from before.
        self.close()
        self._refused_at.clear()
        self._assigned = [
            TopicPartition(topic, number, self._offsets[topic].setdefault(number, OFFSET_BEGINNING))
            for topic, number in partitions
        ]
        if partitions:
            self._consumer = make_consumer(
                self._config.kafka, enable_partition_eof=True, error_cb=self._errors
            )
            self._consumer.assign(self._assigned)

    def _left_old_topic(self, topic: str, topic_offsets: TopicOffsets) -> bool:
        offsets = self._offsets.setdefault(topic, {})
        if topic_offsets.topic_id is None:
            return False
        known = self._topic_ids.get(topic)
        self._topic_ids[topic] = topic_offsets.topic_id
        if known in (None, topic_offsets.topic_id):
            return False
        if any(offset > 0 for offset in offsets.values()):
            self._lose(topic, describe_recreated_topic(topic))
        offsets.clear()
        return True

    def _leave_lost_offset(self, topic: str, number: int, topic_offsets: TopicOffsets) -> None:
        offset = self._offsets[topic].get(number, OFFSET_BEGINNING)
        loss = describe_lost_offset(topic, number, offset, topic_offsets)
        if loss:
            self._lose(topic, loss)
            end = topic_offsets.high_watermarks[number]
            # If the same topic was truncated, all that is left of it has been read.
            was_truncated = offset > end and topic_offsets.topic_id is not None
            self._offsets[topic][number] = end if was_truncated else OFFSET_BEGINNING

    def _lose(self, topic: str, loss: str) -> None:
        if topic == self._config.topics.control:
            return  # an old reset is of no use
        if self._config.service.on_lost_offsets == "stop":
            raise BrokerError(
                f"{loss}. To go on from the oldest unread record that is left, "
                'set on_lost_offsets = "continue" under [service]'
            )
        log.warning("Going on from the oldest unread record: %s.", loss)

    def _check_for_stall(self, metadata: MetadataSnapshot) -> None:
        """Brokers can answer metadata requests and still serve no records."""
        behind = self.unread_topics(metadata)
        self._polls_without_progress = self._polls_without_progress + 1 if behind else 0
        outage_timeout = max(self._config.service.outage_timeout, _SHORTEST_STALL)
        if self._polls_without_progress * INTERVAL > outage_timeout:
            cause = self._errors.detail or "the brokers send none"
            raise BrokerError(
                f"gave up after {outage_timeout:g} s (service.outage_timeout): the topic "
                f"{behind[0]!r} has records that cannot be fetched ({cause})"
            )

    def poll(self, most: int, wait: float = 0) -> list[Message]:
        """The committed records that have arrived, without tombstones."""
        if self._consumer is None:
            return []
        records = self._consumer.consume(most, wait)
        if not records:
            return []
        self._note_positions(self._consumer)
        # Errors and tombstones are rare, so they are looked for at C speed first. A record
        # without a value has the length 0, and so is false.
        if any(map(Message.error, records)) or not all(records):
            return list(filter(self._is_data, records))
        return records

    def _note_positions(self, consumer: Consumer) -> None:
        for assigned in consumer.position(self._assigned):
            self._advance(assigned.topic, assigned.partition, assigned.offset)

    def _advance(self, topic: str, number: int, offset: int) -> None:
        if offset > self._offsets[topic][number]:
            self._offsets[topic][number] = offset
            self._polls_without_progress = 0

    def _is_data(self, record: Message) -> bool:
        error = record.error()
        if error is None:
            return record.value() is not None
        topic_partition = (str(record.topic()), record.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last record, behind a transaction marker.
            self._advance(*topic_partition, record.offset() or 0)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._refused_at[topic_partition] = time.time()
        else:
            raise_if_unreadable(record, error)
            self._errors(error)
        return False

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None
