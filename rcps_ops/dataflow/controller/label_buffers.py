"""Bounded memories of labels: those that came before their event, and those already used."""

import json
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Bools, Keys
from rcps_ops.core.risks.inputs import read_yes_no
from rcps_ops.core.sampling.randomization import text_keys
from rcps_ops.dataflow.controller.inputs import ReceivedLabel, SourceRecord

_PARKED_BYTES = 32 * 2**20
_PARKED_FOR_ONE_EVENT = 4
_REMEMBERED_ANSWERS = 10_000


class ParkedLabels:
    """Labels that overtook their events, as they do after a crash. The oldest make room."""

    def __init__(self, capacity: int, state: list[Any] | None = None) -> None:
        self._capacity = capacity
        # In their stored form. The label is JSON, as an integer may be too large for MessagePack.
        self._by_event: OrderedDict[str, list[Any]] = OrderedDict()
        self._count = self._bytes = 0
        for entry in state or ():
            self._add(entry)

    def __len__(self) -> int:
        return self._count

    def park(self, label: ReceivedLabel) -> int:
        """Gives how many labels had to go, not counting those that were only shared."""
        return self._add([label.event_id, json.dumps(label.label), label.origin, label.is_shared])

    def _add(self, entry: list[Any]) -> int:
        entries, evicted = self._by_event.setdefault(entry[0], []), []
        if len(entries) < _PARKED_FOR_ONE_EVENT:
            entries.append(entry)
            self._count += 1
            self._bytes += len(entry[2][-1])
        else:
            evicted.append(entry)
        while self._count > self._capacity or self._bytes > _PARKED_BYTES:
            evicted += self._remove(next(iter(self._by_event)))
        return sum(not any(each[3:]) for each in evicted)

    def _remove(self, event_id: str) -> list[Any]:
        entries = self._by_event.pop(event_id, [])
        self._count -= len(entries)
        self._bytes -= sum(len(entry[2][-1]) for entry in entries)
        return entries

    def pop_for(self, event_ids: Iterable[str]) -> list[ReceivedLabel]:
        arrived = list(filter(self._by_event.__contains__, event_ids)) if self._count else []
        return [
            ReceivedLabel(event_id, json.loads(label), SourceRecord(*origin), *is_shared)
            for event_id in arrived
            for _, label, origin, *is_shared in self._remove(event_id)
        ]

    def snapshot(self) -> list[Any]:
        return [entry for entries in self._by_event.values() for entry in entries]


def _meaning(label: Any) -> Any:
    """The same for 1, 1.0, true and "1"."""
    if isinstance(label, list):
        return [_meaning(part) for part in label]
    for read in (read_yes_no, float):
        with suppress(TypeError, ValueError, OverflowError):
            return read(label)
    return label


def _digest(label: Any) -> int:
    return xxh3_64_intdigest(ascii(_meaning(label)).encode())


class UsedLabels:
    """Tells a repeated label from a conflicting one."""

    def __init__(self, state: Any = None) -> None:
        self.table = np.empty((2, 0), np.uint64) if state is None else state

    def add(self, labels: list[ReceivedLabel]) -> None:
        keys = text_keys([each.event_id for each in labels])
        digests = np.array([_digest(each.label) for each in labels], np.uint64)
        self.table = np.hstack([self.table, [keys, digests]])[:, -_REMEMBERED_ANSWERS:]

    def holds(self, keys: Keys) -> Bools:
        return np.isin(keys, self.table[0])

    def agrees(self, key: np.uint64, label: Any) -> bool:
        """Whether a label means the same as the one that was used for its event."""
        return label is None or int(self.table[1, self.table[0] == key][-1]) == _digest(label)
