"""Read the columns that a file may have beside its scores and labels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.inputs.values import unusable_weights
from rcps_ops.io.datasets.class_columns import labelled_names
from rcps_ops.io.datasets.class_names import spelling_key
from rcps_ops.io.datasets.columns import flatten, one_column, read_column, select, with_prefix
from rcps_ops.io.datasets.dataset import Dataset
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.tables import Table, cells, dates

_SEVERAL = (list, dict, np.ndarray)
_TIME_NAMES = ("time", "timestamp", "event_time", "datetime", "date")
_WEIGHT_NAMES = {
    "weight": ("weight", "weights"),
    "sample_weight": ("sample_weight", "sample_weights"),
    "reviewed": ("reviewed",),
}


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
    usual = _TIME_NAMES if layout.finds_time else ()
    with table.optional("the times are not used", is_needed=layout.time is not None):
        column = one_column(table, layout.time, "--time-column", *usual)
        if column is not None:
            return _times(table, column)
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


def find_weight_columns(table: Table, layout: Layout, label: int | None) -> dict[str, int]:
    """The columns of weights, sample weights and reviews that the table has, by their role."""
    named = {role: getattr(layout, role) for role in _WEIGHT_NAMES}
    choices = [*layout.main_columns, *named.values(), *(layout.classes or ())]
    taken = {spelling_key(name) for choice in choices if choice for name in choice.split(",")}
    found: dict[str, int] = {}
    for role, choice in named.items():
        option = f"--{role.replace('_', '-')}-column"
        column = one_column(table, choice, option, *_WEIGHT_NAMES[role])
        if column is None:
            continue
        # A usual name may also be that of a class, or of a column that has another role.
        title = spelling_key(table.header[column])
        if choice is None and (title in taken or title in labelled_names(table, label)):
            continue
        if column == label or column in found.values():
            raise table.error(f"this column has another use: check {option}", column=column)
        found[role] = column
    if layout.needs_weights and "weight" not in found:
        advice = "With max_weight, each row needs one, in a column named weight."
        raise table.lacks("column of weights", advice)
    return found


def with_weights(data: Dataset, table: Table, layout: Layout, columns: dict[str, int]) -> Dataset:
    """The data with what these columns hold.

    An ordinary word such as `weight` may title something else. So a fault in such a column is an
    error only if the user has asked for it.
    """

    def read(role: str, reader: Callable[[Table, int], Any], *, is_needed: bool) -> Any:
        is_named = getattr(layout, role) is not None
        if role in columns:
            with table.optional("a column is not used", is_needed=is_needed or is_named):
                return reader(table, columns[role])
        return None

    sample_weights = read("sample_weight", _amounts, is_needed=True)
    if sample_weights is not None and not sample_weights.any():
        raise table.error("every sample weight is 0", column=columns["sample_weight"])
    return replace(
        data,
        weights=read("weight", _amounts, is_needed=layout.needs_weights),
        sample_weights=sample_weights,
        reviewed=read("reviewed", _marks, is_needed=False),
        weight_column=table.header[columns["weight"]] if "weight" in columns else None,
    )


def _amounts(table: Table, column: int) -> Floats:
    amounts = cells.numbers(table, column)
    reasons = unusable_weights(amounts)
    if reasons:
        row = min(reasons)
        raise table.error(reasons[row], row, column)
    return amounts


def _marks(table: Table, column: int) -> Bools:
    def read(value: Any) -> bool:
        mark = False if cells.is_missing(value) else cells.yes_or_no(value)
        if mark is None:
            raise ValueError(f"reviewed must be true or false, not {str(value)[:60]!r}")
        return mark

    return np.array(cells.each(table, column, read), np.bool_)
