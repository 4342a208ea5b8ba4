"""What reaches a model's processor."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Bools, Column, Floats, Ints, Items, Keys
from rcps_ops.messages import DeadLetter


class SourceRecord(NamedTuple):
    """Where a message came from, and what it said."""

    topic: str | None
    partition: int | None
    offset: int | None
    key: bytes | None
    value: bytes

    @classmethod
    def of(cls, record: Message) -> "SourceRecord":
        topic = record.topic()
        value = record.value() or b""
        if not topic:  # The message did not come from Kafka.
            return cls(None, None, None, record.key(), value)
        return cls(topic, record.partition(), record.offset(), record.key(), value)

    def refused(self, reason: str, room: int) -> DeadLetter:
        """A dead letter of about `room` bytes at most."""
        key = self.key and self.key[:512]
        value = self.value[: max(room * 3 // 4 - 1024, 0)]
        return DeadLetter(
            topic=self.topic,
            partition=self.partition,
            offset=self.offset,
            reason=reason[:500].encode(errors="replace").decode(),
            key_base64=None if key is None else b64encode(key).decode(),
            value_base64=b64encode(value).decode(),
            truncated=(key, value) != (self.key, self.value),
        )


class EventBatch(NamedTuple):
    """Events as columns. `items` is what the risk reads, and `keys` are the hashes of `ids`."""

    items: Column
    keys: Keys
    ids: Column
    payloads: Column | None
    """It may be None if no event has one, and so may `features`."""
    features: Column | None
    segments: Column | None = None
    """Each event's segment as text, or None. Only for a model with `segments`."""
    served_thresholds: dict[str | None, Floats] | None = None
    """By the threshold's name, with None for the model's own. NaN where an event does not say.
    A name that no event mentions may be absent."""
    timestamps: Floats | None = None
    """The records' Unix times, NaN where there is none."""
    weights: Floats | None = None
    """Checked to be finite and not negative. Only for a model with `max_weight`."""
    reviewed: Bools | None = None
    """Which events say that they are reviewed. It may be None if none does."""

    @property
    def readable(self) -> Items:
        return self.items.tolist() if self.items.dtype == object else self.items

    def take(self, rows: Ints | Bools | slice) -> "EventBatch":
        return EventBatch(*(_take(column, rows) for column in self))


def join(batches: Sequence[EventBatch]) -> EventBatch:
    """One batch with the events of all. They must be of one model."""
    if len({(batch.items.dtype, batch.items.shape[1:]) for batch in batches}) > 1:
        batches = [
            each._replace(items=np.fromiter(each.items.tolist(), object)) for each in batches
        ]
    lengths = [len(batch.ids) for batch in batches]
    return EventBatch(*(_join(parts, lengths) for parts in zip(*batches, strict=True)))


def _join(parts: Sequence[Any], lengths: list[int]) -> Any:
    given = [part for part in parts if part is not None]
    if not given:
        return None
    if not isinstance(given[0], dict):
        # In a batch without the column, no event has a payload, features or a mark.
        absent = False if given[0].dtype == np.bool_ else None
        filled = [
            np.full(length, absent) if part is None else part
            for part, length in zip(parts, lengths, strict=True)
        ]
        return np.concatenate(filled)
    unstated = [np.full(length, np.nan) for length in lengths]
    return {
        name: np.concatenate(list(map(dict.get, parts, repeat(name), unstated)))
        for name in set().union(*parts)
    }


def _take(column: Any, rows: Ints | Bools | slice) -> Any:
    if isinstance(column, dict):
        return {name: values[rows] for name, values in column.items()}
    return None if column is None else column[rows]


class CheckedEvents(NamedTuple):
    """Checked events of one model and version."""

    batch: EventBatch
    records: Sequence[Message] = ()
    """The source records, kept for dead letters if the processor may yet refuse some."""

    @classmethod
    def join(cls, parts: Sequence["CheckedEvents"]) -> "CheckedEvents":
        if len(parts) == 1:
            return parts[0]
        records = list(chain.from_iterable(part.records for part in parts))
        return cls(join([part.batch for part in parts]), records)


class ReceivedLabel(NamedTuple):
    """A label on its way to one model version."""

    event_id: str
    label: Any
    origin: SourceRecord
    is_shared: bool = False
    """Whether it was addressed to another version of the model."""


@dataclass(frozen=True)
class LabelWatermark:
    """Every label written before this Unix time has been handled."""

    time: float


@dataclass(frozen=True)
class Reset:
    """Ends a generation of the threshold with this key. Naming it makes a repeat harmless."""

    key: str
    generation: int
