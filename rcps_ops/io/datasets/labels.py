"""Read labels that name one class, and labels for a user's own risk."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Items
from rcps_ops.core.inputs.classes import Classes, is_integer
from rcps_ops.core.inputs.values import only_value, shown, yes_no
from rcps_ops.io.datasets.class_names import ClassNames, as_name
from rcps_ops.io.datasets.outputs import Outputs
from rcps_ops.io.tables import Table, TableError, cells
from rcps_ops.io.tables.table import quoted

NO_LABEL = "the label is missing. Every row needs its label: fill it in, or remove the row"
UNCLEAR_ORDER = (
    "the file has its classes in another order than the declared one, so a position could mean "
    "either. Declare the classes in the file's order, or write labels as names"
)


def _takes_indices(names: list[str], *, is_declared: bool) -> bool:
    """Whether a label that names no class may be a position. Files are stricter than arrays."""
    # Among the classes 0, 1 and other, a label 2 may be a class that was left out.
    if any(map(is_integer, names)):
        return False
    # Under the columns yes and no, a label 1 is far more likely a yes than the second column.
    if list(map(yes_no, names)) == [1, 0] and not is_declared:
        return False
    return Classes(names or None).takes_indices


class ClassReader:
    """Gives a label's position in a list of scores, or its key among scores by name."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        known = dict.fromkeys(outputs.classes or ())
        if outputs.is_by_name:
            known |= {name: None for item in outputs.items for name in item}
        self._names = ClassNames(known)
        self._takes_indices = _takes_indices(list(known), is_declared=outputs.is_declared)
        self._unscored: dict[str, None] = {}

    def read(self, value: Any, width: int) -> int | str:
        """`width` is the number of scores in the label's row."""
        outputs = self._outputs
        positions = self._names.positions
        known = self._names.find(value)
        if known is not None:
            return known if outputs.is_by_name else positions[known]
        if cells.is_missing(value):
            raise ValueError(NO_LABEL)
        name = as_name(value)
        if outputs.is_by_name and not outputs.classes:
            self._unscored[name] = None
            return name
        # Text such as 0100 is more likely a mask than the index 100.
        is_index = name.isascii() and name.isdigit() and len(name) < 12 and name == str(int(name))
        may_be_position = is_index and self._takes_indices and not outputs.is_by_name
        if positions and not may_be_position:
            raise ValueError(f"label {name!r} is none of the classes {quoted(sorted(positions))}")
        if not is_index:
            raise ValueError(
                f"label {shown(name)} is not a class index from 0. "
                "Name the classes, in the order of the scores, with --classes"
            )
        if outputs.is_reordered:
            raise ValueError(UNCLEAR_ORDER)
        if int(name) >= width:
            raise ValueError(
                f"label {name} is an unknown class: expected an index from 0 to {width - 1}. If "
                "the classes are numbered otherwise, list them in the order of the scores with "
                "--classes"
            )
        return int(name)

    def note_unscored(self, table: Table, labels: Iterable[int | str]) -> None:
        """Scores by name may hold only the top k, so a label may be one that no row scores."""
        if not self._unscored:
            return
        names = quoted(list(self._unscored))
        if set(labels) <= self._unscored.keys():
            raise table.error(f"no label names a class of the scores: they are {names}")
        table.notes.append(f"no row scores {names}, so no set can hold these labels")


def class_labels(table: Table, column: int, outputs: Outputs) -> Items:
    """Each row's class, given by name, by position or one-hot."""
    reader = ClassReader(outputs)
    width = len(outputs.classes) if outputs.classes else np.size(outputs.items[0])
    names = ClassNames(outputs.classes or ())

    def read(value: Any) -> int | str:
        is_list = isinstance(value, list | np.ndarray) or str(value).startswith("[")
        if is_list and names.find(value) is None:
            value = only_value(np.ravel(cells.nested(value)).tolist())
        if isinstance(value, list):
            if len(value) != width or value.count(1) != 1 or value.count(0) != width - 1:
                raise ValueError(
                    f"label {shown(value)} is neither one class nor one-hot over {width} classes. "
                    "For several true classes, use the risk missed_labels"
                )
            if outputs.is_reordered:
                raise ValueError(UNCLEAR_ORDER)
            value = outputs.classes[value.index(1)] if outputs.classes else value.index(1)
        return reader.read(value, width)

    labels = cells.each(table, column, read)
    reader.note_unscored(table, labels)
    return labels if outputs.is_by_name else np.array(labels, np.intp)


def custom_labels(table: Table, column: int) -> Items:
    """Numbers if they all are, else booleans if they all are, else lists, objects and text."""

    def read(value: Any) -> Any:
        if cells.is_missing(value):
            raise ValueError(NO_LABEL)
        return cells.nested(value) if cells.is_nested(value) else value

    values = cells.each(table, column, read)
    if table.delimiter is None:
        return values
    try:
        return cells.numbers(table, column).tolist()  # type: ignore[no-any-return]
    except TableError:
        answers = [cells.yes_or_no(value) for value in values]
        if None not in answers:
            return answers
        # One mistyped number must not turn the whole column into text.
        if 2 * sum(map(cells.is_number, values)) > len(values):
            raise
        return values
