"""Choose a table's columns by name, and read the numbers in them."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.inputs.class_scores import by_class
from rcps_ops.io.tables import Table, cells

SCORE_PREFIX = r"scores?|probability|probabilities|proba|probs?|logits?|p"

ByClass = dict[str, int]
"""The index of each class's column."""


def one_column(table: Table, choice: str | None, option: str, *defaults: str) -> int | None:
    """The column that the user named, which must exist, or else one with a usual name."""
    if choice is None:
        return table.find(*defaults)
    column = table.find(choice)
    if column is None:
        raise table.lacks(f"column {choice!r}", f"Check {option}.")
    return column


def select(table: Table, choice: str, option: str) -> ByClass:
    """The columns that a name, a list `a,b` or a pattern `p_*` gives."""
    whole = None if "*" in choice else table.find(choice)
    if whole is not None:
        return {table.header[whole]: whole}
    chosen = []
    for part in (part.strip() for part in choice.split(",")):
        found = []
        if "*" in part:
            before = part.index("*")
            after = len(part) - part.rindex("*") - 1
            found = [
                (title[before : len(title) - after], column)
                for column, title in enumerate(table.header)
                if fnmatchcase(title.lower(), part.lower().replace("[", "[[]"))
            ]
        else:
            column = table.find(part)
            if column is not None:
                found = [(_class_in(table.header[column], SCORE_PREFIX) or part, column)]
        if not found:
            raise table.lacks(f"column {part!r}", f"Check {option}.")
        chosen += found
    return _by_class(table, chosen)


def with_prefix(table: Table, prefix: str) -> ByClass:
    """The columns that share a prefix, by the rest of their names."""
    names = (_class_in(title, prefix) for title in table.header)
    return _by_class(table, [(name, column) for column, name in enumerate(names) if name])


def _class_in(title: str, prefix: str) -> str | None:
    """The class in a title such as `score_cat`, `p3`, `p_-1` or `P(cat)`."""
    pattern = rf"(?:{prefix})(?:\s*[(\[](.+)[)\]]|[\s_.:]+(-\d+)|[\s_.:-]+(.+)|(\d+))"
    match = re.fullmatch(pattern, title.strip(), re.IGNORECASE)
    return match[match.lastindex or 0] if match else None


def _by_class(table: Table, named_columns: list[tuple[str, int]]) -> ByClass:
    found: ByClass = {}
    for name, column in named_columns:
        if found.setdefault(name, column) != column:
            raise table.error(
                f"the columns {table.header[found[name]]!r} and {table.header[column]!r} are both "
                f"for the class {name!r}. Name the ones to use, with an option such as "
                "--score-columns"
            )
    return found


def stack(table: Table, columns: Sequence[int]) -> Floats:
    stacked = np.empty((len(table), len(columns)))
    for index, column in enumerate(columns):
        stacked[:, index] = cells.numbers(table, column)
    return stacked


def read_column(table: Table, column: int) -> Items:
    """A column of numbers, of arrays of numbers in any shape, or of numbers by class."""
    stored = table.columns[column]
    if isinstance(stored, np.ndarray) and stored.size > len(stored):
        if stored.dtype.kind not in "fiu":
            raise table.error("expected numbers", column=column)
        return stored.astype(np.float64, copy=False)
    if (isinstance(stored, np.ndarray) and stored.ndim > 1) or not cells.is_nested(stored[0]):
        return cells.numbers(table, column)
    items = cells.each(table, column, _read_scores)
    for row, item in enumerate(items):
        if isinstance(item, Mapping) != isinstance(items[0], Mapping):
            raise table.error("lists and objects are mixed: write every row alike", row, column)
    is_dense = all(isinstance(item, np.ndarray) and item.shape == items[0].shape for item in items)
    return np.array(items) if is_dense else items


def _read_scores(value: Any) -> Any:
    scores = by_class(cells.nested(value))
    try:
        if isinstance(scores, Mapping):
            return {str(name): float(score) for name, score in scores.items()}
        return np.array(scores, np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{str(value)[:60]!r} holds something other than numbers") from None


def flatten(items: Items) -> Items:
    """Make each row's array flat."""
    if isinstance(items, np.ndarray):
        return items.reshape(len(items), -1) if items.ndim > 2 else items
    return [item.ravel() if isinstance(item, np.ndarray) else item for item in items]
