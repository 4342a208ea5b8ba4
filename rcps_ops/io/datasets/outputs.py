"""Find a model's outputs among a table's columns, in the form that a risk reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.inputs.values import SUM_TOLERANCE
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk
from rcps_ops.io.datasets.class_columns import (
    find_class_columns,
    named_as_labelled,
    without_summaries,
)
from rcps_ops.io.datasets.class_names import as_name, order_of
from rcps_ops.io.datasets.columns import ByClass, flatten, one_column, read_column, select, stack
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.score_column import (
    SCORE_NAMES,
    is_predicted_class,
    refuse_confidence,
    score_beside,
)
from rcps_ops.io.tables import Table, cells
from rcps_ops.io.tables.table import quoted


@dataclass(frozen=True)
class Outputs:
    """A model's output for each row, and where it was found."""

    items: Items
    columns: list[int]
    classes: list[str] | None = None
    """The names of the scores, in their order."""
    shaped: Items = ()
    """The items before they were made flat, to compare with the shapes of masks."""
    is_reordered: bool = False
    """Whether the file lists its classes in another order, which makes positions ambiguous."""
    is_declared: bool = False
    """Whether the user has named the classes, and not only the file."""

    @property
    def is_one_number(self) -> bool:
        return isinstance(self.items, np.ndarray) and self.items.ndim == 1

    @property
    def is_by_name(self) -> bool:
        return isinstance(self.items[0], Mapping)


def find_predictions(table: Table, layout: Layout) -> Outputs:
    """Point predictions, alone or each with its scale."""
    scale = one_column(table, layout.scale, "--scale-column", "scale")
    bounds = [
        one_column(table, name, f"--{usual}-column", *(() if layout.scale else [usual]))
        for name, usual in ((layout.lower, "lower"), (layout.upper, "upper"))
    ]
    found = [column for column in bounds if column is not None]
    if found:
        if len(found) == 1:
            raise table.error("lower and upper go together, but only one of them is there")
        if layout.scores or table.find("scale", *SCORE_NAMES) is not None:
            table.notes.append("lower and upper replace the prediction and its scale")
        return Outputs(np.column_stack(rules.centre_and_scale(*stack(table, found).T)), found)
    names = ("prediction", "predictions", *SCORE_NAMES, "y_pred")
    column = one_column(table, layout.scores, "--score-column", *names)
    if column is None:
        raise table.lacks("column of predictions", "Name it with --score-column.")
    if scale is None:
        return Outputs(cells.numbers(table, column), [column])
    return Outputs(stack(table, [column, scale]), [column, scale])


def find_scores(table: Table, risk: Risk, layout: Layout, label: int | None) -> Outputs:
    """The scores, with the class names that the file gives them."""
    if layout.scores is None:
        chosen = _usual_columns(table, risk, layout.classes, label)
    else:
        chosen = select(table, layout.scores, "--score-columns")
        if "*" in layout.scores:
            chosen = without_summaries(table, chosen, label, layout.classes)
    columns = list(chosen.values())
    if len(columns) > 1:
        items = stack(table, columns)
        names = list(named_as_labelled(table, chosen, label, layout.classes))
        return Outputs(items, columns, names, items)
    shaped = read_column(table, columns[0])
    outputs = Outputs(flatten(shaped), columns, None, shaped)
    is_probability = not (risk.logits or risk.lower_is_positive)
    if outputs.is_one_number and layout.scores is None and is_probability:
        refuse_confidence(table, columns[0], label, np.asarray(outputs.items))
    stored = table.array("class_names", "classes")
    if stored is None:
        return outputs
    names = [as_name(name) for name in stored.ravel()]
    if len(set(names)) < len(names):
        raise table.error("the array of class names has a name twice: list each once")
    return replace(outputs, classes=names)


def _usual_columns(
    table: Table, risk: Risk, classes: list[str] | None, label: int | None
) -> ByClass:
    by_class = risk.fields[0] == "scores"
    column = table.find(*(("scores", *SCORE_NAMES) if by_class else SCORE_NAMES))
    if column is not None and cells.is_nested(table.columns[column][0]):
        return {"": column}
    # A risk of your own may take anything for a score.
    is_class = column is not None and risk.label_kind != "custom"
    is_class = is_class and is_predicted_class(table, column or 0)
    # Beside one column a class, `prediction` or `score` is that of the top class.
    if column is None or by_class or is_class:
        found = find_class_columns(table, label, classes, bare=by_class)
        if len(found) > 1:
            return found
    if column is None:
        raise table.lacks("column of scores", "Name it, or one a class, with --score-columns.")
    return {"": score_beside(table, column, label, logits=risk.logits) if is_class else column}


def in_declared_order(table: Table, outputs: Outputs, declared: list[str] | None) -> Outputs:
    """Give the scores the names and the order of the declared classes."""
    if declared is None:
        return outputs
    as_declared = replace(outputs, classes=declared, is_declared=True)
    if outputs.classes is None or outputs.is_one_number or outputs.is_by_name:
        return as_declared
    order = order_of(outputs.classes, declared)
    if order is None:
        raise table.error(
            f"the scores are for the classes {quoted(outputs.classes)}, but the declared classes "
            f"are {quoted(declared)}. Declare the same classes, or use --score-columns"
        )
    if order == list(range(len(outputs.classes))):
        return as_declared
    items = np.asarray(outputs.items)[:, order]
    return replace(as_declared, items=items, shaped=items, is_reordered=len(outputs.columns) == 1)


def check_widths(table: Table, risk: Risk, outputs: Outputs) -> None:
    """A position means the same class in every row only if the rows are equally long."""
    if outputs.is_one_number or outputs.is_by_name or not (outputs.classes or risk.fixed_width):
        return
    items = outputs.items[:1] if isinstance(outputs.items, np.ndarray) else outputs.items
    widths = list(map(len, items))
    usual = len(outputs.classes) if outputs.classes else mode(widths)
    for row, width in enumerate(widths):
        if width != usual:
            raise table.error(f"there are {width} scores, but {usual} classes", row)


def all_sum_to_one(scores: Floats) -> bool:
    """Whether the scores along the last axis could be those of `predict_proba` throughout."""
    return np.allclose(scores.sum(axis=-1), 1, atol=SUM_TOLERANCE)


def refuse_extra_axes(table: Table, risk: Risk, outputs: Outputs) -> None:
    """Only a map of pixels may be made flat. Other arrays of arrays would mix up the classes."""
    shape = np.squeeze(outputs.shaped[0]).shape
    if len(shape) < 2 or risk.label_kind == "custom":
        return
    if risk.label_kind != "several_classes":
        reason = f"each row has scores of shape {shape}: save one list of scores a row"
        raise table.error(reason, column=outputs.columns[0])
    if shape[-1] == 2 and all(all_sum_to_one(np.squeeze(item)) for item in outputs.shaped):
        raise table.error(
            f"each row has scores of shape {shape}, which are the probabilities of no and yes. "
            "Save only those of yes, as scores[..., 1]",
            column=outputs.columns[0],
        )
