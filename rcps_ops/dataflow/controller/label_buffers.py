"""Bounded memories of labels: those that came before their event, and those already used."""

import json
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops.core.risks.inputs import read_yes_no
from rcps_ops.core.sampling.randomization import text_keys
from rcps_ops.dataflow.controller.inputs import ReceivedLabel, SourceRecord

_PARKED_BYTES = 32 * 2**20
_PARKED_FOR_ONE_EVENT = 4
_REMEMBERED_ANSWERS = 10_000


class ParkedLabels:
    """Labels that overtook their events, as they do on a replay. The oldest make room."""

    def __init__(self, capacity: int, state: list[Any] | None = None) -> None:
        self._capacity = capacity
        self._by_event: OrderedDict[str, list[ReceivedLabel]] = OrderedDict()
        self._count = self._bytes = 0
        for event_id, label, origin in state or ():
            self.park(ReceivedLabel(event_id, json.loads(label), SourceRecord(*origin)))

    def __len__(self) -> int:
        return self._count

    def park(self, answer: ReceivedLabel) -> int:
        """Gives how many labels had to go."""
        before = self._count + 1
        answers = self._by_event.setdefault(answer.event_id, [])
        if len(answers) < _PARKED_FOR_ONE_EVENT:
            answers.append(answer)
            self._count += 1
            self._bytes += len(answer.origin.value)
        while self._count > self._capacity or self._bytes > _PARKED_BYTES:
            self._remove(next(iter(self._by_event)))
        return before - self._count

    def _remove(self, event_id: str) -> list[ReceivedLabel]:
        answers = self._by_event.pop(event_id, [])
        self._count -= len(answers)
        self._bytes -= sum(len(answer.origin.value) for answer in answers)
        return answers

    def claim(self, event_ids: Iterable[str]) -> list[ReceivedLabel]:
        arrived = list(filter(self._by_event.__contains__, event_ids)) if self._count else []
        return [answer for event_id in arrived for answer in self._remove(event_id)]

    def snapshot(self) -> list[Any]:
        # As JSON, since a label may hold an integer that is too large for MessagePack.
        return [
            [answer.event_id, json.dumps(answer.label), list(answer.origin)]
            for answers in self._by_event.values()
            for answer in answers
        ]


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

    def add(self, answers: list[ReceivedLabel]) -> None:
        keys = text_keys([answer.event_id for answer in answers])
        digests = np.array([_digest(answer.label) for answer in answers], np.uint64)
        self.table = np.hstack([self.table, [keys, digests]])[:, -_REMEMBERED_ANSWERS:]

    def agrees(self, key: int, label: Any) -> bool | None:
        """Whether the label used for that event means the same; None if none is remembered."""
        digests = self.table[1, self.table[0] == np.uint64(key)]
        if not len(digests):
            return None
        return label is None or int(digests[-1]) == _digest(label)
