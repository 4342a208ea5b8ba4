"""Read the columns that describe an event: its features, its segment and its time."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.io.datasets.columns import (
    flatten,
    one_column,
    read_column,
    select,
    with_prefix,
)
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.tables import Table, TableError, cells, dates

_SEVERAL = (list, dict, np.ndarray)
_TIME_NAMES = ("time", "timestamp", "event_time", "datetime", "date")


def read_features(table: Table, choice: str | None) -> Floats:
    if choice is None and table.find("features") is None:
        columns = list(with_prefix(table, "features?").values())
    else:
        columns = list(select(table, choice or "features", "--feature-columns").values())
    if not columns:
        raise table.lacks("column of features for the predictor", "Use --feature-columns.")
    parts = [flatten(read_column(table, column)) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        if not isinstance(part, np.ndarray):
            odd = next((row for row, item in enumerate(part) if len(item) != len(part[0])), 0)
            raise table.error("expected a list of numbers, as long in every row", odd, column)
        bad = np.nonzero(~np.isfinite(part))[0]
        if len(bad):
            raise table.error("a feature is not a finite number", int(bad[0]), column)
    return np.column_stack(parts)


def read_segments(table: Table, choice: str | None) -> list[str | None] | None:
    column = one_column(table, choice, "the name of the segment column", "segment")
    # In a file of audio or text, `segment` may be a span and not a name.
    if column is None or (choice is None and isinstance(table.columns[column][0], _SEVERAL)):
        return None
    return cells.each(table, column, _segment)


def _segment(value: Any) -> str | None:
    # Only an empty cell is missing, because text such as "NA" can name a region.
    if isinstance(value, str):
        return value or None
    if isinstance(value, _SEVERAL):
        raise ValueError(f"{str(value)[:60]!r} is not the name of one segment")
    if cells.is_missing(value):
        return None
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def read_times(table: Table, layout: Layout) -> tuple[Floats | None, bool]:
    """Each row's time, and whether the times are dates. Only a named column can be an error."""
    try:
        usual = _TIME_NAMES if layout.finds_time else ()
        column = one_column(table, layout.time, "--time-column", *usual)
        return (None, False) if column is None else _times(table, column)
    except TableError as error:
        if layout.time is not None:
            raise
        table.notes.append(f"the times are not used: {table.reason_of(error)}")
        return None, False


def _times(table: Table, column: int) -> tuple[Floats, bool]:
    """The first row decides whether the column holds dates or numbers."""
    first = cells.plain_value(table.columns[column][0])
    if not (cells.is_number(first) or cells.is_missing(first) or cells.is_nested(first)):
        return dates.unix_times(table, column), True
    times = cells.numbers(table, column)
    bad = np.flatnonzero(~np.isfinite(times))
    if len(bad):
        raise table.error("the time is not a finite number", int(bad[0]), column)
    return times, False
