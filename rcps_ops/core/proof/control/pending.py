"""Requests that can still take a label. No operation on a few of them has to touch the rest."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Column, Floats, Ints, Items
from rcps_ops.core.inputs.values import FrameRow
from rcps_ops.core.proof.bounds.records import (
    LABELLED,
    NO_ANSWER,
    REQUEST_RECORD,
    RequestRecords,
    new_records,
)

_BYTES = np.dtype((np.void, REQUEST_RECORD.itemsize))  # numpy copies these whole, not by field
_OBJECTS = ("items", "features", "labels")


def own_copy(item: Any) -> Any:
    """A model's output or an event's features, as plain data that the caller cannot change."""
    if item is None or type(item) is float:
        return item
    if isinstance(item, Mapping):
        kind = FrameRow if isinstance(item, FrameRow) else dict
        return kind((str(name), float(score)) for name, score in item.items())
    return np.array(item, np.float64) if hasattr(item, "__len__") else float(item)


class Pending:
    """Request records, oldest first, each in a *slot* that stays its own until the next `add`.

    Attributes:
        items: By slot, the model's output.
        features: By slot, the event's features.
        labels: By slot, a label that may still be corrected, as the risk has read it.
        unanswered: How many requests wait for a paid label.
        reviewed: How many are of reviewed events, whose label is free.
        provisional: How many have a label that is not yet final.
    """

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self._records: RequestRecords = np.empty(0, REQUEST_RECORD)
        self._deadlines: Floats = np.empty(0)  # NaN in an empty slot
        self.items: Column = np.empty(0, object)
        self.features: Column = np.empty(0, object)
        self.labels: Column = np.empty(0, object)
        self._slots: dict[int, int] = {}
        self._more_slots: dict[int, list[int]] = {}  # of an id that came again while it was open
        self._first = self._end = self._count = 0
        self._earliest_deadline = math.inf
        self.unanswered = self.reviewed = self.provisional = 0
        if state and state["items"]:
            records = new_records(len(state["items"]))
            for name, column in state["records"].items():
                records[name] = _expanded(column)
            self.add(records, state["items"], state["features"])
            self.labels[: self._end] = _objects(state.get("labels") or [None])

    def __len__(self) -> int:
        return self._count

    def __contains__(self, key: int) -> bool:
        return key in self._slots

    @property
    def slots(self) -> Ints:
        return np.flatnonzero(~np.isnan(self._deadlines[: self._end]))

    @property
    def records(self) -> RequestRecords:
        return self.take(self.slots)

    @property
    def earliest_deadline(self) -> float:
        """No request is due before this time. One that was may have been answered since."""
        return self._earliest_deadline if self._count else math.inf

    def add(self, records: RequestRecords, items: Items, features: Items) -> None:
        if self._end + len(records) > len(self._records):
            self._make_room(len(records))
        new = slice(self._end, self._end + len(records))
        self._records.view(_BYTES)[new] = records.view(_BYTES)
        self._deadlines[new] = records["deadline"]
        self.items[new] = _objects(items)
        self.features[new] = _objects(features)
        self._index(records["key"].tolist(), self._end)
        self._end += len(records)
        self._count += len(records)
        self._count_kinds(records, 1)
        earliest = float(self._deadlines[new].min(initial=math.inf))
        self._earliest_deadline = min(self._earliest_deadline, earliest)

    def _make_room(self, room: int) -> None:
        """Move the requests to the front of new arrays, with slots to spare."""
        kept = self.slots
        capacity = 3 * (len(kept) + room) // 2 + 64
        records = np.zeros(capacity, REQUEST_RECORD)
        records.view(_BYTES)[: len(kept)] = self._records.view(_BYTES)[kept]
        self._records = records
        self._deadlines = np.append(self._deadlines[kept], np.full(capacity - len(kept), np.nan))
        for name in _OBJECTS:
            column = np.empty(capacity, object)
            column[: len(kept)] = getattr(self, name)[kept]
            setattr(self, name, column)
        if len(kept) < self._end:
            self._slots = {}
            self._more_slots = {}
            self._index(records["key"][: len(kept)].tolist(), 0)
        self._first = 0
        self._end = len(kept)

    def _index(self, keys: list[int], first_slot: int) -> None:
        slots = self._slots
        for slot, key in enumerate(keys, first_slot):
            if slots.setdefault(key, slot) != slot:
                self._more_slots.setdefault(key, []).append(slot)

    def _count_kinds(self, records: RequestRecords, sign: int) -> None:
        self.reviewed += sign * int(np.count_nonzero(records["is_reviewed"]))
        self.provisional += sign * int(np.count_nonzero(records["answer"] == LABELLED))
        self.unanswered += sign * int(np.count_nonzero(is_unanswered(records)))

    def match(self, rows_by_key: dict[int, int]) -> tuple[Ints, Ints]:
        """The slots of the requests with these keys, rising, and the row of each."""
        keys = self._slots.keys() & rows_by_key.keys()
        slots = list(map(self._slots.__getitem__, keys))
        rows = list(map(rows_by_key.__getitem__, keys))
        for key in self._more_slots.keys() & keys:
            slots += self._more_slots[key]
            rows += [rows_by_key[key]] * len(self._more_slots[key])
        order = np.argsort(slots)
        return np.array(slots, np.intp)[order], np.array(rows, np.intp)[order]

    def take(self, slots: Ints) -> RequestRecords:
        return self._records.view(_BYTES)[slots].view(REQUEST_RECORD)

    def answers(self, slots: Ints) -> Column:
        return self._records["answer"][slots]

    def due(self, now: float) -> Ints:
        """The slots whose deadline has passed. The caller removes them."""
        if now < self.earliest_deadline:
            return np.empty(0, np.intp)
        deadlines = self._deadlines[: self._end]
        self._earliest_deadline = float(deadlines.min(where=deadlines > now, initial=math.inf))
        return np.flatnonzero(deadlines <= now)

    def oldest(self, count: int) -> Ints:
        """The slots of the `count` oldest requests. The caller removes them."""
        found = np.empty(0, np.intp)
        span = max(count, 0)
        while len(found) < count:
            span *= 4
            part = self._deadlines[self._first : self._first + span]
            found = self._first + np.flatnonzero(~np.isnan(part))[:count]
        self._first = int(found.max(initial=self._first))
        return found

    def answer(
        self, slots: Ints, answer: int, labels: Items, is_withheld: Bools | bool = False
    ) -> None:
        """Keep provisional answers. The requests stay open."""
        self._count_kinds(self.take(slots), -1)
        self._records["answer"][slots] = answer
        self._records["is_withheld"][slots] = is_withheld
        self._count_kinds(self.take(slots), 1)
        self.labels[slots] = _objects(labels)

    def uncover(self) -> None:
        """Note that no account of the risk served counts these requests any more."""
        self._records["is_covered"] = False

    def remove(self, slots: Ints) -> None:
        records = self.take(slots)
        self._count -= len(slots)
        self._count_kinds(records, -1)
        self._deadlines[slots] = np.nan
        self.items[slots] = self.features[slots] = self.labels[slots] = None
        for key in set(records["key"].tolist()):
            first = self._slots.pop(key)
            if key in self._more_slots:
                for slot in (first, *self._more_slots.pop(key)):
                    if not math.isnan(self._deadlines[slot]):
                        self._index([key], slot)

    def snapshot(self) -> dict[str, Any]:
        if not self._count:
            return {}
        slots = self.slots
        records = self.take(slots)
        state = {name: getattr(self, name)[slots].tolist() for name in _OBJECTS}
        if FrameRow in set(map(type, state["items"])):
            state["items"] = [
                dict(each) if type(each) is FrameRow else each for each in state["items"]
            ]
        columns = {name: _compressed(records[name].copy()) for name in REQUEST_RECORD.names or ()}
        return state | {"records": columns}


def is_unanswered(records: RequestRecords) -> Any:
    """Which requests wait for a paid label."""
    return ~records["is_reviewed"] & (records["answer"] == NO_ANSWER)


def _objects(values: Items) -> Column:
    return np.fromiter(values, object, len(values))


def _compressed(column: Column) -> Column | dict[str, Column]:
    """Most fields are the same for a whole block of events, and are stored as runs."""
    changes = column[1:] != column[:-1]
    if 8 * (np.count_nonzero(changes) + 16) > len(column):
        return column
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return {"values": column[starts], "lengths": np.diff(starts, append=len(column))}


def _expanded(stored: Column | dict[str, Column]) -> Column:
    return np.repeat(stored["values"], stored["lengths"]) if isinstance(stored, dict) else stored
