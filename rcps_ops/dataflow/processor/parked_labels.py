"""A bounded memory of the labels that came before their event."""

import json
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from rcps_ops.dataflow.processor.inputs import ReceivedLabel, SourceRecord

_PARKED_BYTES = 32 * 2**20
_PARKED_FOR_ONE_EVENT = 4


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
        entries = self._by_event.setdefault(entry[0], [])
        evicted = []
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
