"""What the thresholds topic says now. The service and the subscriber share this one rule."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

from confluent_kafka import Message

from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.reading import read_to_end
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import ThresholdUpdate

log = logging.getLogger(__name__)

_Update = TypeVar("_Update", bound=ThresholdUpdate)


class _Entry(NamedTuple, Generic[_Update]):
    partition: int
    timestamp: int
    update: _Update


class KeyHistory(Generic[_Update]):
    """Which update is one key's latest, in whatever order its partitions are read.

    An update never replaces one of a later generation. Otherwise the last record of a partition
    counts, and of several partitions the one that was emitted last. The threshold's value plays no
    part, because a tracked threshold moves both ways. A tombstone removes all written before it.
    """

    def __init__(self) -> None:
        self._entries: dict[int, _Entry[_Update]] = {}
        self._tombstones: dict[int, int] = {}

    def add(self, partition: int, timestamp: int, update: _Update | None) -> None:
        """Take the next record of a partition. None stands for a tombstone."""
        held = self._entries.get(partition)
        if update is None:
            self._entries.pop(partition, None)
            self._tombstones[partition] = timestamp
        elif held is None or update.generation >= held.update.generation:
            self._entries[partition] = _Entry(partition, timestamp, update)

    def locate(self) -> tuple[int, _Update] | None:
        """The latest update with its partition, or None if the key has been removed."""
        live = [entry for entry in self._entries.values() if not self._is_removed(entry)]
        if not live:
            return None
        last = max(live, key=lambda at: (at.update.generation, at.update.emitted_at, at.timestamp))
        return last.partition, last.update

    def latest(self) -> _Update | None:
        located = self.locate()
        return located[1] if located else None

    def _is_removed(self, entry: _Entry[_Update]) -> bool:
        return any(
            partition != entry.partition and timestamp >= entry.timestamp
            for partition, timestamp in self._tombstones.items()
        )


def add_record(
    histories: defaultdict[str, KeyHistory[_Update]], record: Message, update: _Update | None
) -> str:
    """Add a decoded record to the history of its key, and give that key."""
    key = update.key if update else (record.key() or b"").decode(errors="replace")
    histories[key].add(record.partition() or 0, record.timestamp()[1], update)
    return key


def locate_published(
    admin: KafkaAdmin, topic: str, codec: Codec
) -> dict[str, tuple[int, ThresholdUpdate]]:
    """The latest update for each key, with its partition."""
    histories: defaultdict[str, KeyHistory[ThresholdUpdate]] = defaultdict(KeyHistory)
    for record in read_to_end(admin, topic):
        update = None if record.value() is None else codec.read_threshold(record)
        if isinstance(update, str):
            log.warning("Ignoring offset %s of %s: %s", record.offset(), topic, update)
        else:
            add_record(histories, record, update)
    located = {key: history.locate() for key, history in histories.items()}
    return {key: found for key, found in located.items() if found}


def read_published(admin: KafkaAdmin, topic: str, codec: Codec) -> dict[str, ThresholdUpdate]:
    """The latest update for each key."""
    return {key: update for key, (_, update) in locate_published(admin, topic, codec).items()}


class PublishedThresholds(Mapping[str, ThresholdUpdate]):
    """The latest update for each key, read at first use.

    A service must read them after it has fenced its predecessor. One process of a cluster does the
    fencing, and the others cannot know of it until their first step runs.
    """

    def __init__(self, admin: KafkaAdmin, topic: str, codec: Codec) -> None:
        self._source = admin, topic, codec
        self._located: dict[str, tuple[int, ThresholdUpdate]] | None = None

    def read(self) -> dict[str, tuple[int, ThresholdUpdate]]:
        self._located = locate_published(*self._source)
        return self._located

    def _held(self) -> dict[str, tuple[int, ThresholdUpdate]]:
        return self.read() if self._located is None else self._located

    @property
    def partitions(self) -> dict[str, int]:
        return {key: partition for key, (partition, _) in self._held().items()}

    def __getitem__(self, key: str) -> ThresholdUpdate:
        return self._held()[key][1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._held())

    def __len__(self) -> int:
        return len(self._held())
