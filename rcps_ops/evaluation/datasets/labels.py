"""Turn a table's labels into the forms that the risks take."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Items
from rcps_ops.core.risks.inputs import shown
from rcps_ops.evaluation.datasets.scores import Outputs
from rcps_ops.io.tables import Table, TableError, cells, plain_name
from rcps_ops.io.tables.table import listed

_NO_LABEL = "the label is missing. Replay needs every label: fill it in, or remove the row"


def _name(value: Any) -> str:
    """A class as text. A whole number loses the `.0` or `e+01` that a program gives it."""
    text = str(value).strip()
    if re.fullmatch(r"-?\d+([.,]0+|([.,]\d+)?[eE]\+\d\d)", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def _single(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    return value


def yes_no_labels(table: Table, column: int, positive: str | None) -> Bools:
    wanted = None if positive is None else _name(positive).casefold()
    negatives: dict[str, None] = {}

    def read(value: Any) -> bool:
        value = _single(value)
        if wanted is not None and _name(value).casefold() == wanted:
            return True
        if cells.is_missing(value):
            raise ValueError(_NO_LABEL)
        if wanted is not None:
            negatives[_name(value)] = None
            return False
        if (answer := cells.yes_or_no(value)) is None:
            raise ValueError(
                f"label {shown(value)} is not 0 or 1, true or false, yes or no. "
                "If labels are class names, give the one that scores high with --positive"
            )
        return answer

    labels = np.array(cells.each(table, column, read), np.bool_)
    if positive is not None and not labels.any():
        raise table.error(f"no label is {positive!r}: they are {listed(list(negatives))}")
    if len(negatives) > 1:
        table.notes.append(f"the labels {listed(list(negatives))} all count as negative")
    return labels


def _class_reader(outputs: Outputs, strangers: dict[str, None]) -> Callable[[Any], str]:
    """Gives a label's position in a list of scores, or its key among scores by name.

    `strangers` gathers the labels that no row has a score for.
    """
    by_name = isinstance(outputs.items[0], Mapping)
    known = set(outputs.classes or ())
    if by_name:
        known.update(name for item in outputs.items if isinstance(item, Mapping) for name in item)
    spellings: dict[str, list[str]] = {}
    for name in known:
        spellings.setdefault(_loose(name), []).append(name)
    positions = {name: str(at) for at, name in enumerate(outputs.classes or ())}
    has_numerals = any(name.isdigit() for name in known)

    def read(value: Any) -> str:
        alike = [str(value)] if str(value) in known else spellings.get(_loose(value), [])
        if len(alike) == 1:
            return alike[0] if by_name else positions[alike[0]]
        if cells.is_missing(value):
            raise ValueError(_NO_LABEL)
        name = _name(value)
        if by_name:
            strangers[name] = None
        # Where classes are called 1, 2 and 3, a label 0 must not pass as the first position.
        elif known and (has_numerals or not name.isdigit()):
            raise ValueError(f"label {name!r} is none of the classes {listed(sorted(known))}")
        elif not name.isdigit():
            raise ValueError(
                f"label {shown(name)} is not a class index from 0. "
                "Name the classes, in the order of the scores, with --classes"
            )
        return name

    return read


def _loose(value: Any) -> str:
    name = _name(value)
    return name if re.fullmatch(r"-?[\d.]+", name) else plain_name(name)


def _note_strangers(table: Table, strangers: dict[str, None], labels: set[str]) -> None:
    if strangers and labels <= strangers.keys():
        raise table.error(f"no label names a class of the scores: they are {listed([*strangers])}")
    if strangers:
        table.notes.append(f"no row scores {listed([*strangers])}, so these labels count as missed")


def class_labels(table: Table, column: int, outputs: Outputs) -> list[str]:
    strangers: dict[str, None] = {}
    read_class = _class_reader(outputs, strangers)

    def read(value: Any) -> str:
        value = _single(value)
        if isinstance(value, list | np.ndarray) or str(value).startswith("["):
            flags = np.ravel(cells.nested(value)).tolist()
            if flags.count(1) != 1 or flags.count(0) != len(flags) - 1:
                raise ValueError(f"label {shown(value)} is not one class: see missed_labels")
            value = outputs.classes[flags.index(1)] if outputs.classes else flags.index(1)
        return read_class(value)

    labels = cells.each(table, column, read)
    _note_strangers(table, strangers, set(labels))
    return labels


def mask_labels(table: Table, columns: dict[str, int], outputs: Outputs) -> Items:
    """True labels given as one column a class."""
    masks = np.column_stack([yes_no_labels(table, at, None) for at in columns.values()])
    names = list(columns)
    if isinstance(outputs.items[0], Mapping) or outputs.classes:
        read_class = _class_reader(outputs, {})
        try:
            names = list(map(read_class, names))
        except ValueError as error:
            raise table.error(f"among the columns of labels, {error}") from None
        if unlabelled := [name for name in outputs.classes or () if read_class(name) not in names]:
            raise table.error(f"there is no column of labels for {listed(unlabelled)}")
        return [[names[at] for at in np.flatnonzero(mask)] for mask in masks]
    return masks


def set_labels(table: Table, column: int, outputs: Outputs) -> Items:
    """Each row's true labels: a mask, a list, or names with `|`, `;` or `,` between them."""
    strangers: dict[str, None] = {}
    read_class = _class_reader(outputs, strangers)

    def split(value: Any) -> list[Any]:
        if isinstance(value, str) and (not value or value in (outputs.classes or ())):
            return [value] if value else []
        if cells.is_missing(value):
            raise ValueError(f"{_NO_LABEL}. For an item with no true label, write []")
        if not cells.is_nested(value):
            return [name.strip() for name in re.split(r"[|;,]", str(value)) if name.strip()]
        if isinstance(parsed := cells.nested(value), Mapping):
            raise ValueError("expected a list of classes or a mask, not an object")
        return list(np.ravel(parsed).tolist())

    rows = cells.each(table, column, split)
    if blank := sum(isinstance(cell, str) and not cell for cell in table.columns[column]):
        table.notes.append(f"an empty label means that the item has no true label ({blank:,} rows)")
    stored = table.columns[column]
    looks_like_mask = [
        not isinstance(item, Mapping)
        and len(row) == np.size(item)
        and all(flag in (0, 1, "0", "1") for flag in row)
        for item, row in zip(outputs.items, rows, strict=True)
    ]
    if all(looks_like_mask):
        return [np.array(row, np.float64) > 0 for row in rows]
    if isinstance(stored, np.ndarray) and stored.ndim > 1:
        reason = "expected a mask of 0 and 1, as long as the scores"
        raise table.error(reason, looks_like_mask.index(False), column)
    labels = []
    for at, row in enumerate(rows):
        try:
            if len(set(map(str, row))) < len(row) and all(flag in (0, 1) for flag in row):
                at = looks_like_mask.index(False)
                raise ValueError("expected a mask of 0 and 1, as long as the scores")
            labels.append([read_class(name) for name in row])
        except ValueError as error:
            raise table.error(str(error), at, column) from None
    _note_strangers(table, strangers, {name for row in labels for name in row})
    return labels


def custom_labels(table: Table, column: int) -> Items:
    """Numbers if they all are, else booleans if they all are, else lists, objects and text."""

    def read(value: Any) -> Any:
        if cells.is_missing(value):
            raise ValueError(_NO_LABEL)
        return cells.nested(value) if cells.is_nested(value) else value

    values = cells.each(table, column, read)
    if table.delimiter is None:
        return values
    try:
        return cells.numbers(table, column).tolist()  # type: ignore[no-any-return]
    except TableError:
        answers = [cells.yes_or_no(value) for value in values]
        return values if None in answers else answers
