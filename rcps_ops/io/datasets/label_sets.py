"""Read labels that are sets of classes or pixels, and never confuse a mask with a list of classes.

A column holds masks in every row or lists in every row. The result is a boolean mask for each
row, which has only one reading, or a list of names where the scores are by name.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Items
from rcps_ops.core.inputs.masks import has_mask_values
from rcps_ops.io.datasets.binary import yes_no_labels
from rcps_ops.io.datasets.class_names import as_name
from rcps_ops.io.datasets.columns import ByClass
from rcps_ops.io.datasets.labels import NO_LABEL, UNCLEAR_ORDER, ClassReader
from rcps_ops.io.datasets.outputs import Outputs
from rcps_ops.io.tables import Table, cells
from rcps_ops.io.tables.table import quoted

_Values = np.ndarray[Any, Any]
_MASK_WORDS = {"0": 0, "1": 1, "255": 255, "false": 0, "true": 1}


def labels_by_column(table: Table, columns: ByClass, outputs: Outputs) -> Items:
    """True classes given as one column of yes and no for each class."""
    flags = np.column_stack([yes_no_labels(table, column) for column in columns.values()])
    names = list(columns)
    reader = ClassReader(outputs)
    if not (outputs.is_by_name or outputs.classes):
        if all(name.isascii() and name.isdigit() for name in names):
            flags = flags[:, np.argsort(list(map(int, names)))]
        else:
            table.notes.append(f"the scores are taken to be in the order {quoted(names)}")
        for row, item in enumerate(outputs.items):
            if len(item) != len(names):
                raise table.error(f"there are {len(item)} scores, but {len(names)} labels", row)
        return flags
    scored = outputs.classes or []
    try:
        classes = [reader.read(name, len(scored)) for name in names]
    except ValueError as error:
        raise table.error(f"among the columns of labels, {error}") from None
    unlabelled = [name for name in scored if reader.read(name, len(scored)) not in classes]
    if unlabelled:
        raise table.error(f"there is no column of labels for {quoted(unlabelled)}")
    if len(set(classes)) < len(classes):
        raise table.error(f"two of the columns of labels {quoted(names)} are for one class")
    if outputs.is_by_name:
        return [[classes[index] for index in np.flatnonzero(row)] for row in flags]
    return flags[:, np.argsort(classes)]


def label_sets(table: Table, column: int, outputs: Outputs) -> Items:
    """Each row's true classes: a mask, a list, or names with `|`, `;` or `,` between them."""
    stored = table.columns[column]
    rows = cells.each(table, column, lambda value: split_label(value, outputs.classes or []))
    blank = sum(isinstance(cell, str) and not cell for cell in stored)
    if blank:
        table.notes.append(f"an empty label means that the row has no true class ({blank:,} rows)")
    masks = list(map(_as_mask, rows, outputs.shaped))
    first_other = next((row for row, mask in enumerate(masks) if mask is None), None)
    is_array = isinstance(stored, np.ndarray) and stored.ndim > 1
    if first_other is None:
        if outputs.is_reordered:
            raise table.error(UNCLEAR_ORDER, column=column)
        if not is_array and all(map(_lists_every_index, rows)):
            reason = "the labels could be masks or indices: write masks with true and false"
            raise table.error(reason, column=column)
        return masks
    is_array_of_numbers = is_array and rows[0].dtype.kind in "biuf"
    if is_array_of_numbers or any(map(_is_no_list_of_classes, rows)):
        shape = np.shape(outputs.shaped[first_other])
        reason = "expected names of classes, each once, because the scores are by name"
        if not outputs.is_by_name:
            reason = (
                f"expected a mask of 0 and 1 (or 0 and 255) with the scores' shape {shape}. "
                "Make every row such a mask, or every row a list of classes without repeats"
            )
        raise table.error(reason, first_other, column)
    return _read_lists(table, column, rows, outputs)


def split_label(value: Any, classes: list[str]) -> _Values:
    """The entries of one cell: the names or indices of classes, or a mask's values."""
    if isinstance(value, str) and (not value or value in classes):
        return np.array([value] if value else [], str)
    if cells.is_missing(value):
        raise ValueError(f"{NO_LABEL}. For a row with no true class, write []")
    if not cells.is_nested(value):
        parts = [part.strip() for part in re.split(r"[|;,]", str(value))]
        if re.fullmatch(r"\d+(\s+\d+)+", parts[0]) and len(parts) == 1:
            parts = parts[0].split()
        return np.array([part for part in parts if part], str)
    parsed = cells.nested(value)
    if isinstance(parsed, Mapping):
        raise ValueError("expected a list of classes or a mask, not an object")
    return np.asarray(parsed)


def _as_mask(values: _Values, scores: Any) -> Bools | None:
    """The values as a flat mask for these scores, or None if they are not one."""
    if isinstance(scores, Mapping) or values.size != scores.size:
        return None
    if values.squeeze().ndim > 1 and values.squeeze().shape != scores.squeeze().shape:
        return None
    flat = values.ravel()
    if flat.dtype.kind not in "biuf":
        flat = np.array([_MASK_WORDS.get(as_name(value).lower(), -1) for value in flat])
    return np.asarray(flat != 0) if has_mask_values(flat) else None


def _lists_every_index(values: _Values) -> bool:
    return values.size < 3 and list(map(str, values.ravel())) in (["0"], ["0", "1"])


def _is_no_list_of_classes(values: _Values) -> bool:
    """Booleans, arrays of arrays and repeated numbers occur only in masks."""
    if values.dtype.kind == "b" or values.squeeze().ndim > 1:
        return True
    names = [as_name(value) for value in values.ravel()]
    numbers = [name for name in names if name.isdigit() or name.lower() in _MASK_WORDS]
    return len(set(numbers)) < len(numbers)


def _read_lists(table: Table, column: int, rows: list[_Values], outputs: Outputs) -> Items:
    reader = ClassReader(outputs)
    lists = []
    for row, (values, item) in enumerate(zip(rows, outputs.items, strict=True)):
        try:
            classes = [reader.read(value, len(item)) for value in values.ravel().tolist()]
        except ValueError as error:
            raise table.error(str(error), row, column) from None
        lists.append(list(dict.fromkeys(classes)))
    if outputs.is_by_name:
        reader.note_unscored(table, (name for names in lists for name in names))
        return lists
    masks = [np.zeros(len(item), np.bool_) for item in outputs.items]
    for mask, indices in zip(masks, lists, strict=True):
        mask[np.array(indices, np.intp)] = True
    return masks
