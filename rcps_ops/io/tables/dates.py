"""Read a column of dates in any ordinary spelling, and refuse those that have two readings."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.io.tables import cells
from rcps_ops.io.tables.table import Table

_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([-/. ]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)(?![\d:])")
_REMEDY = "write it in ISO 8601, as 2025-01-31T09:30:00Z"
_NO_YEAR = datetime.min


def unix_times(table: Table, column: int) -> Floats:
    """Each date as seconds since 1970. One without a time zone is in UTC."""
    read = partial(_seconds, is_day_first=_is_day_first(table, column))
    return np.array(cells.each(table, column, read))


def _is_day_first(table: Table, column: int) -> bool:
    """Whether 01/02/2025 is in February. A day past the twelfth, in any row, settles it."""
    day_first = month_first = unsettled = None
    for row, cell in enumerate(table.columns[column]):
        match = _YEAR_LAST.search(str(cell))
        if not match:
            continue
        first = int(match[1])
        second = int(match[3])
        if second > 12:
            month_first = row
        elif first > 12:
            day_first = row
        elif first != second and match[2] != "." and unsettled is None:
            unsettled = row
    if day_first is not None and month_first is not None:
        reason = f"the day comes first here, but second in row {table.row_numbers[month_first]}"
        raise table.error(f"{reason}: {_REMEDY}", day_first, column)
    if day_first is None and month_first is None and unsettled is not None:
        text = str(table.columns[column][unsettled])
        reason = f"in {text[:60]!r}, either the day or the month could come first"
        raise table.error(f"{reason}: {_REMEDY}", unsettled, column)
    return month_first is None  # Dates with dots have the day first.


def _seconds(value: Any, *, is_day_first: bool) -> float:
    moment = _moment(str(value), is_day_first)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _moment(text: str, is_day_first: bool) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    from dateutil import parser  # Most files have no other dates than those above.

    # The parser would read GMT+1 as POSIX does, which is an hour behind and not ahead.
    spelled = re.sub(r"(GMT|UTC)(?=[+-]\d)", "", text)
    dayfirst = is_day_first and bool(_YEAR_LAST.search(text))
    with suppress(ValueError, ArithmeticError):
        moment = parser.parse(spelled, default=_NO_YEAR, dayfirst=dayfirst, tzinfos=_offset)
        if moment.year != _NO_YEAR.year and not cells.is_number(text):
            return moment
    raise ValueError(f"{text[:60]!r} is not a whole date with a clear time zone: {_REMEDY}")


def _offset(name: str | None, offset: int | None) -> Any:
    if name and offset is None:  # CST, for one, names several zones.
        raise ValueError(name)
    return offset
