"""Read the columns that say how much a row counts, and whether its label comes anyway."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.inputs.values import unusable_weights
from rcps_ops.io.datasets.class_columns import labelled_names
from rcps_ops.io.datasets.class_names import spelling_key
from rcps_ops.io.datasets.columns import one_column
from rcps_ops.io.datasets.dataset import Dataset
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.tables import Table, TableError, cells

_USUAL_NAMES = {
    "weight": ("weight", "weights"),
    "sample_weight": ("sample_weight", "sample_weights"),
    "reviewed": ("reviewed",),
}


def find_columns(table: Table, layout: Layout, label: int | None) -> dict[str, int]:
    """The columns of weights, sample weights and reviews that the table has, by their role."""
    named = {role: getattr(layout, role) for role in _USUAL_NAMES}
    choices = [layout.scores, layout.label, layout.scale, layout.lower, layout.upper]
    choices += [*named.values(), *(layout.classes or ())]
    taken = {spelling_key(name) for choice in choices if choice for name in choice.split(",")}
    found: dict[str, int] = {}
    for role, choice in named.items():
        option = f"--{role.replace('_', '-')}-column"
        column = one_column(table, choice, option, *_USUAL_NAMES[role])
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
        if role not in columns:
            return None
        try:
            return reader(table, columns[role])
        except TableError as error:
            if is_needed or getattr(layout, role) is not None:
                raise
            table.notes.append(f"a column is not used: {table.reason_of(error)}")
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
