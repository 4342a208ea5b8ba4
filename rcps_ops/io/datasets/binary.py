"""Read a binary model's file: the score of the positive class, and labels that are yes or no."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.inputs.classes import BinaryClasses, is_integer
from rcps_ops.core.inputs.two_columns import TOP_CLASS_ONLY
from rcps_ops.core.inputs.values import only_value, shown, yes_no
from rcps_ops.core.risks.base import Risk
from rcps_ops.errors import ConfigError
from rcps_ops.io.datasets.class_names import ClassNames, as_name, spelling_key
from rcps_ops.io.datasets.labels import NO_LABEL
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.outputs import Outputs, all_sum_to_one
from rcps_ops.io.tables import Table, cells
from rcps_ops.io.tables.table import quoted


def positive_class(risk: Risk, layout: Layout) -> str | None:
    """The class that a single score stands for, if the user has said."""
    if layout.classes is None:
        return layout.positive
    if layout.positive is not None:
        name = ClassNames(layout.classes).find(layout.positive)
        if name is None:
            raise ConfigError(f"--positive must be one of the classes {quoted(layout.classes)}")
        return name
    if risk.label_kind == "yes_no" and not risk.class_names:
        return _yes_among(layout.classes) or layout.classes[-1]
    return layout.classes[-1]


def _yes_among(names: list[str]) -> str | None:
    """Of two names that mean yes and no, the one that means yes."""
    meanings = [cells.yes_or_no(name) for name in names]
    return names[meanings.index(True)] if meanings in ([True, False], [False, True]) else None


def of_positive_class(table: Table, risk: Risk, layout: Layout, outputs: Outputs) -> Outputs:
    """Take the positive class's column from the scores of each class, such as `predict_proba`'s."""
    if outputs.is_one_number:
        return replace(outputs, classes=layout.classes)
    if outputs.is_by_name:
        outputs = _as_columns(outputs)
    if outputs.is_by_name and all(len(item) == 1 for item in outputs.items):
        raise table.error(TOP_CLASS_ONLY, column=outputs.columns[0])
    items = outputs.items
    names = outputs.classes
    columns = outputs.columns
    positive = positive_class(risk, layout)
    remedy = "Save the score of the positive class alone, in a column named score"
    if len(columns) > 1:
        remedy = "Name the column of the positive class with --score-column"
    several = table.error(
        f"{risk.stated_name} takes one score a row, and this file has several. {remedy}"
    )
    if not isinstance(items, np.ndarray):
        raise several
    if items.shape[1] == 1:
        return Outputs(items[:, 0], columns, layout.classes)
    if risk.logits or risk.lower_is_positive:
        raise several
    if names and len(names) != items.shape[1]:
        raise table.error(f"there are {items.shape[1]} scores a row, but {len(names)} classes")

    index = _named_position(names or [], positive)
    if index is None and not (items.shape[1] == 2 and all_sum_to_one(items)):
        raise several
    is_by_position = names is None or set(names) == {"0", "1"}
    if index is None and is_by_position:
        if names == ["1", "0"]:
            items = items[:, ::-1]
            columns = columns[::-1]
        names = None
        if risk.class_names:  # Only the risk knows the order in which its classes were declared.
            return Outputs(risk.convert_scores(items), columns, layout.classes)
        if positive and layout.classes and len(layout.classes) == 2:
            index = layout.classes.index(positive)
        elif positive is None or yes_no(positive) == 1:
            index = 1
    if index is None:
        raise table.error(
            f"the scores are for the classes {quoted(names)}: name one of them with --positive"
            if names
            else "it is unclear which of the two scores is the positive class's. "
            "Name both classes, in the order of the scores, with --classes"
        )
    columns = [columns[index]] if len(columns) > 1 else columns
    return Outputs(items[:, index], columns, layout.classes or (names if positive else None))


def _named_position(names: list[str], positive: str | None) -> int | None:
    """Where the positive class is among these names, if they tell."""
    name = ClassNames(names).find(positive) if positive else _yes_among(names)
    return names.index(name) if name else None


def _as_columns(outputs: Outputs) -> Outputs:
    """Scores by name as an array, if every row has the same names."""
    names = list(outputs.items[0])
    if any(item.keys() != outputs.items[0].keys() for item in outputs.items):
        return outputs
    items = np.array([[item[name] for name in names] for item in outputs.items])
    return Outputs(items, outputs.columns, names) if len(names) > 1 else outputs


def binary_labels(table: Table, column: int, risk: Risk, layout: Layout, outputs: Outputs) -> Bools:
    """Whether each row is of the class that the score stands for."""
    positive = positive_class(risk, layout)
    classes = outputs.classes
    if positive is None:
        return yes_no_labels(table, column)
    names = ClassNames(classes or ())
    name = names.find(positive)
    if classes is None or len(classes) != 2 or not name:
        return _one_against_the_rest(table, column, positive)
    is_positive: Callable[[Any], float] = BinaryClasses(classes, name).is_positive
    if risk.class_names and risk.label_kind == "yes_no":
        is_positive = partial(risk.read_label, 0.5)

    def read(value: Any) -> bool:
        value = only_value(value)
        name = names.find(value)
        if name is None and cells.is_missing(value):
            raise ValueError(NO_LABEL)
        return bool(is_positive(name or as_name(value)))

    return np.array(cells.each(table, column, read), np.bool_)


def yes_no_labels(table: Table, column: int) -> Bools:
    def read(value: Any) -> bool:
        value = only_value(value)
        if cells.is_missing(value):
            raise ValueError(NO_LABEL)
        answer = cells.yes_or_no(value)
        if answer is None:
            raise ValueError(
                f"label {shown(value)} is not 0 or 1, true or false, yes or no. "
                "If labels are class names, give the one that scores high with --positive"
            )
        return answer

    return np.array(cells.each(table, column, read), np.bool_)


def _one_against_the_rest(table: Table, column: int, positive: str) -> Bools:
    wanted = spelling_key(positive)
    negatives: dict[str, None] = {}

    def read(value: Any) -> bool:
        value = only_value(value)
        name = as_name(value)
        # With --positive 1, a label TRUE is the same answer in another spelling.
        is_same_answer = yes_no(wanted) is not None and yes_no(name) == yes_no(wanted)
        if spelling_key(name) == wanted or is_same_answer:
            return True
        if cells.is_missing(value):
            raise ValueError(NO_LABEL)
        if cells.is_nested(value):
            raise ValueError(f"label {shown(value)} is not one class")
        negatives[name] = None
        return False

    labels = np.array(cells.each(table, column, read), np.bool_)
    if not labels.any():
        raise table.error(f"no label is {positive!r}: they are {quoted(list(negatives))}")
    if len(negatives) > 1:
        is_class_name = yes_no(wanted) is None and not is_integer(wanted)
        has_yes_among_negatives = 1 in map(yes_no, negatives)
        if is_class_name and has_yes_among_negatives:
            raise table.error(
                f"beside {positive!r}, the labels are {quoted(list(negatives))}, and one of those "
                "means yes. Spell each class in one way",
                column=column,
            )
        table.notes.append(f"the labels {quoted(list(negatives))} all count as negative")
    return labels
