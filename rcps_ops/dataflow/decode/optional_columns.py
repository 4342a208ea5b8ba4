"""The columns that are added to a model's events once these have been checked."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Bools, Column, Floats, Ints
from rcps_ops.core.inputs.values import LARGEST_INPUT
from rcps_ops.dataflow.decode.columns import as_column, objects, segment_column
from rcps_ops.messages.assembly import Event
from rcps_ops.messages.fields import Unusable, weight_of

_MOST_THRESHOLD_NAMES = 64  # Events choose the names, and each name costs a column.


def _floats(values: list[Any]) -> Floats:
    """The values as a column, with NaN for any that is no float."""
    column = as_column(values)
    if column.dtype == object:
        return np.array([each if type(each) is float else np.nan for each in values])
    return column


class OptionalColumns:
    """Collects optional fields a chunk of events at a time, so that no event has to be kept."""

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

    def add_weights(self, first: int, events: Sequence[Event]) -> dict[int, str]:
        """Add the weights, and return the reason for each unusable one, by the event's index."""
        given = [event.weight for event in events]
        if set(map(type, given)) <= {float, int}:
            with suppress(OverflowError):
                column = np.array(given, np.float64)
                if column.min() >= 0 and column.max() < np.inf:
                    self._add("weights", first, column)
                    return {}
        read = list(map(weight_of, given))
        self._add("weights", first, _floats(read))
        return {index: each.reason for index, each in enumerate(read) if type(each) is Unusable}

    def add_timestamps(self, first: int, records: Sequence[Message]) -> None:
        # Producers set the times, in any order, so none can be inferred from its neighbours.
        millis = [record.timestamp()[1] for record in records]
        self._add("millis", first, np.fromiter(millis, np.int64, len(millis)))

    def add_decisions(self, first: int, events: Sequence[Event]) -> None:
        """Add what the events say of their served thresholds and of being reviewed."""
        # Most streams say nothing of either, and one pass shows it.
        for event in events:
            if event.served_threshold is not None or event.served_thresholds or event.reviewed:
                break
        else:
            return
        served = [event.served_threshold for event in events]
        if served.count(None) < len(served):
            self._add("served", first, _floats(served))
        named = [event.served_thresholds for event in events]
        if any(named):
            self._add("named", first, objects(each if type(each) is dict else {} for each in named))
        marks = bytes([event.reviewed is True for event in events])
        if 1 in marks:
            self._add("reviewed", first, np.frombuffer(marks, np.bool_))

    def _take(self, name: str, rows: Ints, absent: float | None) -> Column:
        if name not in self._joined:
            self._joined[name] = np.full(self._length, absent)
            for first, values in self._chunks[name].items():
                self._joined[name][first : first + len(values)] = values
        return self._joined[name][rows]

    def segments(self, rows: Ints) -> Column:
        return self._take("segments", rows, None)

    def weights(self, rows: Ints) -> Floats:
        # Weights are added up, and the sum must stay finite.
        return np.minimum(self._take("weights", rows, np.nan), LARGEST_INPUT)

    def reviewed(self, rows: Ints) -> Bools | None:
        """Which of these events are reviewed, or None if none is."""
        if "reviewed" not in self._chunks:
            return None
        marks = self._take("reviewed", rows, False)
        return marks if marks.any() else None

    def timestamps(self, rows: Ints) -> Floats:
        """Unix times in seconds, and NaN for a record that has none."""
        millis = self._take("millis", rows, 0)
        return np.where(millis > 0, millis / 1000, np.nan)

    def served_thresholds(self, rows: Ints) -> dict[str | None, Floats]:
        """By the threshold's name, with None for the model's own. NaN where an event has none."""
        columns: dict[str | None, Floats] = {}
        if "served" in self._chunks:
            columns[None] = self._take("served", rows, np.nan)
        if "named" in self._chunks:
            named = [each or {} for each in self._take("named", rows, None).tolist()]
            for name, _ in Counter(chain.from_iterable(named)).most_common(_MOST_THRESHOLD_NAMES):
                columns[name] = np.array([thresholds.get(name) for thresholds in named], float)
        return columns
