"""Kafka as a Bytewax source, with offsets in the checkpoint.

Bytewax lists a source's parts once, and partitions can be added at any time. So the parts are a
fixed number of *lanes*, and each reads the partitions whose number leaves its remainder.
"""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from rcps_ops.config import Config
from rcps_ops.dataflow.records import Records
from rcps_ops.desk.inbox import LabelsReadTo, Reset
from rcps_ops.desk.snapshots import Snapshot, pack, unpack
from rcps_ops.errors import BrokerError
from rcps_ops.kafka.clients import make_consumer
from rcps_ops.kafka.cluster import TopicDeniedError
from rcps_ops.kafka.watch import Sighting, Watch

log = logging.getLogger(__name__)

EVENT_LANES = 8  # stored offsets belong to a lane, so this must never change
_BLOCK_RECORDS = 10_000
_IDLE = timedelta(milliseconds=15)
_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)

Offsets = dict[str, dict[int, int]]
"""The next offset to read, by topic and partition."""


@dataclass
class Reading:
    """What the lanes of one process share with each other, and with whoever watches them."""

    config: Config
    watch: Watch
    stopping: threading.Event = field(default_factory=threading.Event)
    positions: dict[tuple[str, int], int] = field(default_factory=dict)
    """As of the last durable checkpoint."""
    polled_at: float = 0.0
    checkpoint_at: float = 0.0


class Lane(StatefulSourcePartition[Any, Snapshot]):
    def __init__(
        self, reading: Reading, topics: Sequence[str], lane: int, lanes: int, state: Snapshot | None
    ) -> None:
        self._reading, self._topics, self._lane, self._lanes = reading, topics, lane, lanes
        self._offsets: Offsets = unpack(state)["offsets"] if state else {}
        self._assigned: set[tuple[str, int]] = set()
        self._consumer: Consumer | None = None
        self._sighting: Sighting | None = None
        self._checkpointed = False
        self._pause = timedelta()

    def _assign_new_partitions(self, sighting: Sighting) -> None:
        config, added = self._reading.config, []
        for topic in self._topics:
            skips_history = config.service.start_at == "end" and topic != config.topics.control
            from_end = skips_history and topic not in self._offsets
            offsets = self._offsets.setdefault(topic, {})
            for number, end in sighting.ends[topic].items():
                if number % self._lanes == self._lane and (topic, number) not in self._assigned:
                    offset = offsets.setdefault(number, end if from_end else OFFSET_BEGINNING)
                    added.append(TopicPartition(topic, number, offset))
                    self._assigned.add((topic, number))
        if added:
            self._consumer = self._consumer or make_consumer(
                config.kafka, enable_partition_eof=True, error_cb=log.debug
            )
            self._consumer.incremental_assign(added)

    def _on_durable(self) -> list[Any]:
        """Runs on the first read after a snapshot, which Bytewax delays until it is durable."""
        reached = {
            (topic, number): self._offsets[topic][number]
            for topic, number in self._assigned
            if self._offsets[topic][number] >= 0
        }
        moved = reached.items() - self._reading.positions.copy().items()
        if self._consumer and moved:
            # For lag dashboards only: a restart goes by the checkpoint.
            self._consumer.commit(offsets=[TopicPartition(*place, at) for place, at in moved])
        self._reading.positions.update(reached)
        self._reading.checkpoint_at = time.time()
        return []

    def next_batch(self) -> list[Any]:
        reading = self._reading
        items = self._on_durable() if self._checkpointed else []
        self._checkpointed = False
        if reading.stopping.is_set():
            raise StopIteration
        reading.watch.check()
        reading.polled_at = time.time()
        if self._sighting is not (sighting := reading.watch.latest):
            self._assign_new_partitions(sighting)
            self._sighting = sighting
        if self._consumer is None:
            self._pause = _IDLE
            return items
        records = self._consumer.consume(_BLOCK_RECORDS, 0)
        self._pause = timedelta() if len(records) == _BLOCK_RECORDS else _IDLE
        if not records:
            return items
        self._note_positions(self._consumer)
        # Errors and tombstones are rare, so they are looked for at C speed first.
        if any(map(Message.error, records)) or None in map(Message.value, records):
            records = [each for each in records if self._is_data(each, self._consumer)]
        return items + self._wrap(records)

    def _wrap(self, records: list[Message]) -> list[Any]:
        return [Records(records)] if records else []

    def _note_positions(self, consumer: Consumer) -> None:
        for place in consumer.position([TopicPartition(*place) for place in self._assigned]):
            if place.offset >= 0:
                offsets = self._offsets[place.topic]
                offsets[place.partition] = max(offsets[place.partition], place.offset)

    def _is_data(self, record: Message, consumer: Consumer) -> bool:
        if (error := record.error()) is None:
            return record.value() is not None
        topic, number = str(record.topic()), record.partition() or 0
        if error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last record, behind a transaction marker.
            self._offsets[topic][number] = max(self._offsets[topic][number], record.offset() or 0)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._on_lost_offset(consumer, topic, number)
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise TopicDeniedError(topic, "read")
        elif error.fatal() or error.code() in _UNREADABLE:
            raise BrokerError(f"cannot read {topic!r}, partition {number}: {error.str()}")
        else:
            log.debug("%s", error.str())  # the watch reports outages
        return False

    def _on_lost_offset(self, consumer: Consumer, topic: str, number: int) -> None:
        config, offset = self._reading.config, self._offsets[topic][number]
        loss = f"offset {offset} of the topic {topic!r}, partition {number}, no longer exists"
        if offset >= 0 and topic != config.topics.control:
            if config.service.on_lost_offsets == "stop":
                raise BrokerError(
                    f"{loss}: retention has removed it, or the topic was recreated. To go on "
                    'from the oldest record left, set on_lost_offsets = "continue" under [service]'
                )
            log.warning("The %s. Going on from the oldest record left.", loss)
        self._offsets[topic][number] = OFFSET_BEGINNING
        consumer.incremental_unassign([TopicPartition(topic, number)])
        consumer.incremental_assign([TopicPartition(topic, number, OFFSET_BEGINNING)])

    def next_awake(self) -> datetime:
        return datetime.now(UTC) + self._pause

    def snapshot(self) -> Snapshot:
        self._checkpointed = True
        return pack({"offsets": self._offsets})

    def close(self) -> None:
        if self._consumer:
            self._consumer.close()
            self._consumer = None


class LabelLane(Lane):
    """Also reads resets, and says up to what time the labels have been read."""

    _target: Sighting | None = None

    def _on_durable(self) -> list[Any]:
        items, topic = super()._on_durable(), self._reading.config.topics.labels
        target = self._target = self._target or self._reading.watch.latest
        offsets = self._offsets.get(topic, {})
        if all(max(offsets.get(number, 0), 0) >= end for number, end in target.ends[topic].items()):
            self._target = None
            items.append(LabelsReadTo(target.time))
        return items

    def _wrap(self, records: list[Message]) -> list[Any]:
        control = self._reading.config.topics.control
        items = super()._wrap([record for record in records if record.topic() != control])
        for record in (record for record in records if record.topic() == control):
            try:
                items.append(msgspec.json.decode(record.value() or b"", type=Reset))
            except (msgspec.MsgspecError, ValueError) as error:
                log.warning("Ignoring offset %s of %r: %s", record.offset(), control, error)
        return items


class KafkaSource(FixedPartitionedSource[Any, Snapshot]):
    def __init__(
        self, reading: Reading, topics: Sequence[str], kind: type[Lane], lanes: int
    ) -> None:
        self._reading, self._topics, self._kind, self._lanes = reading, topics, kind, lanes

    def list_parts(self) -> list[str]:
        return [str(lane) for lane in range(self._lanes)]

    def build_part(self, step_id: str, for_part: str, resume_state: Snapshot | None) -> Lane:
        return self._kind(self._reading, self._topics, int(for_part), self._lanes, resume_state)
