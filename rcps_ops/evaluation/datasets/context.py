"""Read the columns that describe an event: its features, its segment and its time."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from itertools import product
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.evaluation.datasets.columns import (
    flatten,
    one_column,
    read_column,
    select,
    with_prefix,
)
from rcps_ops.evaluation.datasets.layout import Layout
from rcps_ops.io.tables import Table, TableError, cells

_SEVERAL = (list, dict, np.ndarray)
_DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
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
        if len(bad := np.nonzero(~np.isfinite(part))[0]):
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
    if re.search(r"\d[-/:]\d|\d\.\d+\.\d{4}|\d [A-Za-z]{3}", str(table.columns[column][0])):
        return np.array(_local_dates(table, column) or cells.each(table, column, _seconds)), True
    times = cells.numbers(table, column)
    if len(bad := np.flatnonzero(~np.isfinite(times))):
        raise table.error("the time is not a finite number", int(bad[0]), column)
    return times, False


def _local_dates(table: Table, column: int) -> list[float] | None:
    """Dates as a spreadsheet saves them, if just one order of day and month fits every row."""
    first = str(table.columns[column][0]).strip()
    forms = []
    for date, clock in product(_DATES, _CLOCKS):
        with suppress(ValueError):
            datetime.strptime(first, date + clock)
            forms.append(date + clock)
    readings = []
    for form in forms:
        with suppress(ValueError):
            moments = [datetime.strptime(str(cell).strip(), form) for cell in table.columns[column]]
            readings.append([moment.replace(tzinfo=UTC).timestamp() for moment in moments])
    return readings[0] if readings and readings[0] == readings[-1] else None


def _seconds(value: Any) -> float:
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(
            f"{str(value)[:60]!r} is not an ISO 8601 time: write it as 2025-01-31T09:30:00Z"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
