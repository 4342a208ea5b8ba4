"""The columns that only models with segments or in tracking read."""

import struct
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Column, Floats, Ints
from rcps_ops.dataflow.decode.columns import as_column, objects, segment_column
from rcps_ops.messages.assembly import Event

_MOST_THRESHOLD_NAMES = 64  # Events choose the names, and each name costs a column.


class OptionalColumns:
    """Gathers them a chunk at a time, so that no event has to be kept, and gives them by row."""

    def __init__(self) -> None:
        self._chunks: defaultdict[str, dict[int, Column]] = defaultdict(dict)
        """By the column's name and the chunk's first row. A chunk without values is left out."""
        self._joined: dict[str, Column] = {}
        self._length = 0

    def _add(self, name: str, first: int, values: Column) -> None:
        self._chunks[name][first] = values
        self._length = first + len(values)

    def add_segments(self, first: int, events: Sequence[Event]) -> None:
        self._add("segments", first, segment_column(events))

    def add_tracking(self, first: int, events: Sequence[Event], records: Sequence[Message]) -> None:
        millis = [record.timestamp()[1] for record in records]
        self._add("millis", first, np.frombuffer(struct.pack(f"{len(millis)}q", *millis), np.int64))
        served = [event.served_threshold for event in events]
        if served.count(None) < len(served):
            if (column := as_column(served)).dtype == object:
                column = np.array([each if type(each) is float else np.nan for each in served])
            self._add("served", first, column)
        if any(named := [event.served_thresholds for event in events]):
            self._add("named", first, objects(named))

    def _take(self, name: str, rows: Ints, absent: float | None) -> Column:
        if name not in self._joined:
            self._joined[name] = np.full(self._length, absent)
            for first, values in self._chunks[name].items():
                self._joined[name][first : first + len(values)] = values
        return self._joined[name][rows]

    def segments(self, rows: Ints) -> Column:
        return self._take("segments", rows, None)

    def timestamps(self, rows: Ints) -> Floats:
        """Unix times in seconds, and NaN for a record that has none."""
        millis = self._take("millis", rows, np.nan)
        return np.where(millis > 0, millis / 1000, np.nan)

    def served_thresholds(self, rows: Ints) -> dict[str | None, Floats]:
        """By the threshold's name, with None for the model's own. NaN where an event has none."""
        columns: dict[str | None, Floats] = {None: self._take("served", rows, np.nan)}
        if "named" in self._chunks:
            named = [each or {} for each in self._take("named", rows, None).tolist()]
            for name, _ in Counter(chain.from_iterable(named)).most_common(_MOST_THRESHOLD_NAMES):
                columns[name] = np.array([thresholds.get(name) for thresholds in named], float)
        return columns
