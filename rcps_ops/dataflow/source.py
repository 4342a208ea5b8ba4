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
from confluent_kafka import Message

from rcps_ops.config import Config
from rcps_ops.dataflow.controller.inputs import LabelsReadTo, Reset
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.dataflow.state.snapshots import Snapshot, pack, unpack
from rcps_ops.io.kafka.commits import Positions
from rcps_ops.io.kafka.metadata_poller import Sighting, Watch
from rcps_ops.io.kafka.partition_reader import Follower

log = logging.getLogger(__name__)

EVENT_LANES = 8  # stored offsets belong to a lane, so this must never change
_BLOCK_RECORDS = 16_000
_RECORDS_PER_MODEL = 800
_MOST_RECORDS, _MOST_BYTES = 800_000, 64 * 2**20
_FETCH_SECONDS = 0.05
# Pauses between reads: while records are on their way, once caught up, and after a silence.
_FETCHING, _CAUGHT_UP, _IDLE = (timedelta(milliseconds=length) for length in (1, 10, 40))
_SILENCE_SECONDS = 1.0


@dataclass
class Reading:
    """What the lanes of one process share with each other, and with whoever watches them."""

    config: Config
    watch: Watch
    active_keys: set[str]
    """The host's, which intake keeps up to date."""
    stopping: threading.Event = field(default_factory=threading.Event)
    positions: Positions = field(default_factory=dict)
    """As of the last durable checkpoint."""
    snapshotted: Positions = field(default_factory=dict)
    """As of the last snapshot, which may not be durable yet."""
    busy_lanes: set["Lane"] = field(default_factory=set)
    polled_at: float = 0.0
    checkpoint_at: float = 0.0
    paused_at: float = 0.0
    """When the checkpoint under way began, if one is."""
    checkpoint_seconds: float = 0.0
    """For how long the last checkpoint held up reading."""


class Lane(StatefulSourcePartition[Any, Snapshot]):
    def __init__(
        self, reading: Reading, topics: Sequence[str], lane: int, lanes: int, state: Snapshot | None
    ) -> None:
        config, self._reading = reading.config, reading
        self._follower = Follower(
            config, topics, lambda number: number % lanes == lane, unpack(state) if state else {}
        )
        if config.service.start_at == "end":
            # The end as it was before the service said that it runs.
            for topic in set(topics) - {config.topics.control}:
                self._follower.skip_history(topic, reading.watch.first.topics[topic])
        self._sighting: Sighting | None = None
        self._reported: Positions = {}
        self._checkpointed = False
        self._heard_at = 0.0
        self._pause = timedelta()

    def _on_durable(self) -> list[Any]:
        """Runs on the first read after a snapshot, which Bytewax delays until it is durable."""
        reading, reached = self._reading, self._follower.positions
        for place in self._reported.keys() - reached.keys():
            del reading.positions[place], reading.snapshotted[place]
        reading.positions.update(reached)
        self._reported, reading.checkpoint_at = reached, time.time()
        if reading.paused_at:
            reading.checkpoint_seconds, reading.paused_at = time.monotonic() - reading.paused_at, 0
        return []

    def _on_new_offsets(self) -> None:
        """Runs when partitions were added, or offsets lost."""

    def next_batch(self) -> list[Any]:
        reading = self._reading
        items = self._on_durable() if self._checkpointed else []
        self._checkpointed = False
        if reading.stopping.is_set():
            raise StopIteration
        reading.watch.check()
        reading.polled_at = time.time()
        if self._sighting is not (sighting := reading.watch.latest):
            self._sighting = sighting
            if self._follower.adjust_to(sighting):
                self._on_new_offsets()
        return items + self._read(sighting)

    def _read(self, sighting: Sighting) -> list[Any]:
        """What has arrived. In a backlog, enough to spread each model's cost for a batch."""
        follower, reading = self._follower, self._reading
        if not (records := follower.poll(_BLOCK_RECORDS)):
            was_busy = self in reading.busy_lanes
            reading.busy_lanes.discard(self)
            if was_busy and follower.unread_topics(sighting):
                self._pause = _FETCHING
            else:
                is_silent = time.monotonic() - self._heard_at > _SILENCE_SECONDS
                self._pause = _IDLE if is_silent else _CAUGHT_UP
            return []
        self._heard_at = time.monotonic()
        reading.busy_lanes.add(self)
        share = 1 / len(reading.busy_lanes)
        wanted = min(len(reading.active_keys) * _RECORDS_PER_MODEL, _MOST_RECORDS) * share
        items, count, size = self._wrap(records), len(records), 0
        while True:
            # Tombstones thin out a full block, which must not be taken for having caught up.
            has_more = len(records) >= _BLOCK_RECORDS // 2 or follower.unread_topics(sighting)
            self._pause = timedelta() if has_more else _CAUGHT_UP
            if not (has_more and records and count < wanted):
                return items
            if (size := size + sum(map(len, records))) >= _MOST_BYTES * share:
                return items
            records = follower.poll(_BLOCK_RECORDS, _FETCH_SECONDS)
            items, count = items + self._wrap(records), count + len(records)

    def _wrap(self, records: list[Message]) -> list[Any]:
        return [Records(records)] if records else []

    def next_awake(self) -> datetime:
        return datetime.now(UTC) + self._pause

    def snapshot(self) -> Snapshot:
        self._checkpointed = True
        self._reading.paused_at = self._reading.paused_at or time.monotonic()
        self._reading.snapshotted.update(self._follower.positions)
        return pack(self._follower.snapshot())

    def close(self) -> None:
        self._follower.close()


class LabelLane(Lane):
    """Also reads resets, and says up to what time the labels have been read."""

    _target: Sighting | None = None

    def _on_new_offsets(self) -> None:
        self._target = None

    def _on_durable(self) -> list[Any]:
        items, topic = super()._on_durable(), self._reading.config.topics.labels
        target = self._target = self._target or self._sighting
        # A label behind someone's open transaction cannot be read yet, but it has been written.
        if target and self._follower.has_read(topic, target.topics[topic].written):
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
