"""Kafka as a Bytewax source, with offsets in the checkpoint.

Bytewax lists a source's parts once, and partitions can be added at any time. So the parts are a
fixed number of readers, and each reads the Kafka partitions with `partition % readers == index`.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from confluent_kafka import Message

from rcps_ops.config import Config
from rcps_ops.core.state.packing import Snapshot, pack, unpack
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Decoded, Records
from rcps_ops.io.kafka.commits import Positions
from rcps_ops.io.kafka.metadata_poller import MetadataPoller, MetadataSnapshot
from rcps_ops.io.kafka.partition_reader import PartitionReader

EVENT_READERS = 8  # stored offsets belong to a reader, so this must never change
_BLOCK_RECORDS = 16_000
# Each batch costs a transaction, and a fixed time for each threshold. So a backlog is read in
# batches this large.
_RECORDS_PER_THRESHOLD = 4000
_FEWEST_RECORDS = 128_000
_MOST_RECORDS = 1_600_000
_MOST_BYTES = 128 * 2**20
# Where a mapping splits records, two bytes can become an event of some hundred bytes.
_RECORDS_TO_SPLIT_PER_POLL = 8
_MOST_BYTES_TO_SPLIT = 2**20
# The decoder has a smaller fixed cost for each model, so it gets smaller batches. Decoding early
# saves memory, since a decoded record takes a third as much.
_UNDECODED_PER_THRESHOLD = 128
_MOST_UNDECODED = 128_000
_FETCH_SECONDS = 0.05
# Pauses between reads: while records are on their way, once caught up, and after a silence.
_FETCHING = timedelta(milliseconds=1)
_CAUGHT_UP = timedelta(milliseconds=5)
_IDLE = timedelta(milliseconds=20)
_SILENCE_SECONDS = 1.0


@dataclass
class SourceState:
    """What the readers of one process share with each other and with monitoring."""

    config: Config
    poller: MetadataPoller
    active_keys: dict[str, int]
    """The operator context's mapping, which the event decoder keeps up to date."""
    stopping: threading.Event = field(default_factory=threading.Event)
    decoder: EventDecoder | None = None
    """If set, the readers of events decode as they read. They must then feed `calibrate` only."""
    positions: Positions = field(default_factory=dict)
    """As of the last durable checkpoint."""
    snapshotted: Positions = field(default_factory=dict)
    """As of the last snapshot, which may not be durable yet."""
    busy_readers: set["KafkaSourcePartition"] = field(default_factory=set)
    polled_at: float = 0.0
    checkpoint_at: float = 0.0
    paused_at: float = 0.0
    """When the checkpoint under way began, if one is."""
    checkpoint_seconds: float = 0.0
    """For how long the last checkpoint held up reading."""

    @property
    def active_thresholds(self) -> int:
        return sum(self.active_keys.values())


class KafkaSourcePartition(StatefulSourcePartition[Any, Snapshot]):
    """One reader. It gives blocks of records, and its snapshot holds its offsets."""

    def __init__(
        self,
        source_state: SourceState,
        topics: Sequence[str],
        reader: int,
        readers: int,
        state: Snapshot | None,
    ) -> None:
        config = source_state.config
        self._source_state = source_state
        self._splits_records = any(
            topic.splits_records for name, topic in config.formats.topics.items() if name in topics
        )
        self._partition_reader = PartitionReader(
            config,
            topics,
            lambda number: number % readers == reader,
            unpack(state) if state else {},
        )
        if config.service.start_at == "end":
            # Use the end offsets from start-up, so that nothing sent after that is skipped.
            for topic in set(topics) - {config.topics.control}:
                self._partition_reader.skip_history(topic, source_state.poller.first.topics[topic])
        self._metadata: MetadataSnapshot | None = None
        self._reported: Positions = {}
        self._checkpointed = False
        self._heard_at = 0.0
        self._read_at = datetime.now(UTC)
        self._pause = timedelta()

    def _on_durable(self) -> list[Any]:
        """Runs on the first read after a snapshot, which Bytewax delays until it is durable."""
        source_state = self._source_state
        reached = self._partition_reader.positions
        for partition in self._reported.keys() - reached.keys():
            del source_state.positions[partition], source_state.snapshotted[partition]
        source_state.positions.update(reached)
        self._reported = reached
        source_state.checkpoint_at = time.time()
        if source_state.paused_at:
            source_state.checkpoint_seconds = time.monotonic() - source_state.paused_at
            source_state.paused_at = 0
        return []

    def _on_new_offsets(self) -> None:
        """Runs when partitions were added, or offsets lost."""

    def next_batch(self) -> list[Any]:
        source_state = self._source_state
        self._read_at = datetime.now(UTC)
        items = self._on_durable() if self._checkpointed else []
        self._checkpointed = False
        if source_state.stopping.is_set():
            raise StopIteration
        source_state.poller.check()
        source_state.polled_at = time.time()
        metadata = source_state.poller.latest
        if self._metadata is not metadata:
            self._metadata = metadata
            if self._partition_reader.adjust_to(metadata):
                self._on_new_offsets()
        return items + self._read(metadata)

    def _poll(self, wait: float = 0) -> list[Message]:
        """One block of records. Records that will be split are taken a few at a time."""
        if not self._splits_records:
            return self._partition_reader.poll(_BLOCK_RECORDS, wait)
        records: list[Message] = []
        size = 0
        while size < _MOST_BYTES_TO_SPLIT and len(records) < _BLOCK_RECORDS:
            more = self._partition_reader.poll(_RECORDS_TO_SPLIT_PER_POLL)
            if not more:
                break
            records += more
            size += sum(map(len, more))
        return records

    def _read(self, metadata: MetadataSnapshot) -> list[Any]:
        partition_reader = self._partition_reader
        source_state = self._source_state
        records = self._poll()
        if not records:
            was_busy = self in source_state.busy_readers
            source_state.busy_readers.discard(self)
            if was_busy and partition_reader.unread_topics(metadata):
                self._pause = _FETCHING
            else:
                is_silent = time.monotonic() - self._heard_at > _SILENCE_SECONDS
                self._pause = _IDLE if is_silent else _CAUGHT_UP
            return []
        self._heard_at = time.monotonic()
        source_state.busy_readers.add(self)
        return list(self._wrap(self._blocks_from(records, metadata)))

    def _blocks_from(self, records: list[Message], metadata: MetadataSnapshot) -> Iterator[Records]:
        """These records, and in a backlog more, until each active model has a large batch."""
        partition_reader = self._partition_reader
        source_state = self._source_state
        share = 1 / len(source_state.busy_readers)
        most_bytes = _MOST_BYTES_TO_SPLIT if self._splits_records else _MOST_BYTES
        count = 0
        size = 0
        while records:
            block = Records(records)
            yield block
            has_backlog = bool(partition_reader.unread_topics(metadata))
            # Tombstones thin out a full block, which must not be taken for having caught up.
            is_full = len(block) >= _BLOCK_RECORDS // 2
            if not (is_full or has_backlog):
                self._pause = _CAUGHT_UP
                return
            self._pause = timedelta()
            count += len(block)
            wanted = source_state.active_thresholds * _RECORDS_PER_THRESHOLD
            if has_backlog:
                wanted = max(wanted, _FEWEST_RECORDS)
            wanted = min(wanted, _MOST_RECORDS)
            if count >= wanted * share or source_state.stopping.is_set():
                return
            size += int(block.sizes.sum())
            if size >= most_bytes * share:
                return
            # Waiting for records that have not been written yet would hold up the requests.
            records = self._poll(_FETCH_SECONDS if has_backlog else 0)

    def _wrap(self, blocks: Iterator[Records]) -> Iterator[Any]:
        source_state = self._source_state
        decoder = source_state.decoder
        waiting = []
        if not decoder:
            yield from blocks
            return
        for block in blocks:
            waiting.append(block)
            enough = min(source_state.active_thresholds * _UNDECODED_PER_THRESHOLD, _MOST_UNDECODED)
            if sum(map(len, waiting)) >= enough:
                yield Decoded(decoder(waiting))
                waiting.clear()
        if waiting:
            yield Decoded(decoder(waiting))

    def next_awake(self) -> datetime:
        # Bytewax measures the wait from before the read, so the read's own time would be added.
        return self._read_at + self._pause

    def snapshot(self) -> Snapshot:
        self._checkpointed = True
        self._source_state.paused_at = self._source_state.paused_at or time.monotonic()
        self._source_state.snapshotted.update(self._partition_reader.positions)
        return pack(self._partition_reader.snapshot())

    def close(self) -> None:
        self._partition_reader.close()


class KafkaSource(FixedPartitionedSource[Any, Snapshot]):
    """A fixed number of readers that share the partitions of these topics."""

    def __init__(
        self,
        source_state: SourceState,
        topics: Sequence[str],
        kind: type[KafkaSourcePartition],
        readers: int,
    ) -> None:
        self._source_state = source_state
        self._topics = topics
        self._kind = kind
        self._readers = readers

    def list_parts(self) -> list[str]:
        return [str(reader) for reader in range(self._readers)]

    def build_part(
        self, step_id: str, for_part: str, resume_state: Snapshot | None
    ) -> KafkaSourcePartition:
        return self._kind(
            self._source_state, self._topics, int(for_part), self._readers, resume_state
        )
