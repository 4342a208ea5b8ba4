"""Load a file of model outputs and labels for one risk."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from rcps_ops._util.arrays import Items
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.selective import LONE_SCORE, SelectiveError
from rcps_ops.errors import ConfigError, InvalidRowsError
from rcps_ops.io.datasets import binary, label_sets, labels, optional_columns, synonyms
from rcps_ops.io.datasets.columns import ByClass, select, with_prefix
from rcps_ops.io.datasets.dataset import Dataset
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.outputs import (
    Outputs,
    check_widths,
    find_predictions,
    find_scores,
    in_declared_order,
    refuse_extra_axes,
)
from rcps_ops.io.datasets.score_column import (
    SCORE_NAMES,
    refuse_pipeline_output,
    refuse_predicted_labels,
    refuse_second_truth,
)
from rcps_ops.io.tables import Table, TableError, cells, plain_name, read_table
from rcps_ops.io.tables.table import take

logger = logging.getLogger(__name__)

_LABEL_NAMES = ("label", "labels", "y_true", "true_label", "ground_truth")
_WAS_RIGHT = re.compile(r"(^|_)(correct|right|agrees?|match(es)?)$")
_TOTALS = ("total", "totals", "grand_total", "sum", "average")
_FEWEST_ROWS_WITH_SUMS = 4  # Among fewer, one row is the sum of the others by chance.


def load_labelled(
    path: Path, risk: Risk, *, needs_weights: bool = False, drops_skips: bool = False
) -> Dataset:
    """Read any file that `replay` reads, with its default choice of columns.

    Class names and the positive class come from the risk. What was assumed in reading is logged.
    Raises `TableError` for a file that cannot be read, or could be read in more than one way.
    """
    layout = Layout(needs_weights=needs_weights, drops_skips=drops_skips)
    data, notes = load_dataset(path, risk, layout, need_labels=True)
    for note in [data.describe_columns(), *notes]:
        logger.info("%s: %s", path, note)
    return data


def load_dataset(
    path: Path, risk: Risk, layout: Layout, *, need_labels: bool, need_features: bool = False
) -> tuple[Dataset, list[str]]:
    """The data, with every row checked against the risk, and notes on how it was read.

    Without `need_labels`, the labels are an empty list unless every row has a usable one.
    """
    _check_layout(risk, layout)
    if risk.class_names:
        layout = replace(layout, classes=list(risk.class_names), positive=None)
    table = _read_table(path, layout)
    label_columns = _find_labels(table, risk, layout)
    if need_labels and not label_columns:
        raise table.lacks("column of labels", "Name it with --label-column.")
    as_read = table
    if len(label_columns) == 1:
        (column,) = label_columns.values()
        table, layout = synonyms.in_standard_words(table, column, risk, layout, need_labels)
    # Among several labels, an empty cell means that no class applies.
    if layout.drops_unlabelled and len(label_columns) == 1 and risk.label_kind != "several_classes":
        rows = _labelled_rows(table, *label_columns.values())
        table = table if len(rows) == len(table) else table.take(rows)
    whole = table
    label = next(iter(label_columns.values()), None)
    weight_columns = optional_columns.find_weight_columns(whole, layout, label)
    # Without these columns in the table, no search can take them for scores.
    table = whole.without(weight_columns.values())
    label_columns = _find_labels(table, risk, layout)
    label = next(iter(label_columns.values()), None)
    outputs = _find_outputs(table, risk, layout, label)

    times, times_are_dates = optional_columns.read_times(whole, layout)
    features = None
    if need_features or layout.features:
        features = optional_columns.read_features(whole, layout.features)
    data = Dataset(
        outputs.items,
        [],
        features,
        optional_columns.read_segments(whole, layout.segment),
        times,
        times_are_dates=times_are_dates,
        unlabelled_rows=len(as_read) - len(table),
        unlabelled_items=_left_out(
            as_read.without(weight_columns.values()), table, risk, layout, label
        ),
        score_columns=[table.header[column] for column in outputs.columns],
    )
    data = optional_columns.with_weights(data, whole, layout, weight_columns)
    if label_columns:
        with table.optional("the labels are not used", is_needed=need_labels):
            data = _with_labels(data, table, risk, layout, label_columns, outputs)
    if table.is_spreadsheet:
        _refuse_sums(table, data)
    return data, table.notes


def _left_out(whole: Table, kept: Table, risk: Risk, layout: Layout, label: int | None) -> Items:
    """The model's outputs in the rows that were left out. A fault in those rows is no error."""
    if len(kept) == len(whole):
        return ()
    try:
        items = _find_outputs(replace(whole, notes=[]), risk, layout, label).items
    except TableError:
        return ()
    is_left_out = ~np.isin(whole.row_numbers, kept.row_numbers)
    left_out: Items = take(items, np.flatnonzero(is_left_out))
    return left_out


def _refuse_sums(table: Table, data: Dataset) -> None:
    """Refuse a first or last row in which every score and label is the sum of the other rows'."""
    parts = [
        part.reshape(len(table), -1)
        for part in (data.items, data.labels)
        if isinstance(part, np.ndarray) and part.dtype.kind in "fi"
    ]
    if not parts or len(table) < _FEWEST_ROWS_WITH_SUMS:
        return
    for row, others in ((len(table) - 1, slice(-1)), (0, slice(1, None))):
        # A spreadsheet adds up exact values, and may save rounded ones.
        if all(
            np.allclose(part[others].sum(axis=0), part[row], rtol=0.005, atol=0)
            and np.count_nonzero(part[others], axis=0).max() > 1
            for part in parts
        ):
            raise table.error("this row holds the totals of the other rows: remove it", row)


def _check_layout(risk: Risk, layout: Layout) -> None:
    if risk.label_kind != "number" and (layout.scale or layout.lower or layout.upper):
        raise ConfigError("the scale, lower and upper columns go with interval_miscoverage only")
    if layout.scale and (layout.lower or layout.upper):
        raise ConfigError("give --scale-column, or --lower-column and --upper-column, not both")
    if layout.skip_labels and "classes" not in risk.options:
        raise ConfigError(f"--skip-labels does not apply to the risk {risk.stated_name}: remove it")
    if layout.positive is not None and (risk.label_kind == "custom" or "score" not in risk.fields):
        raise ConfigError(f"--positive does not apply to the risk {risk.stated_name}: remove it")


def _read_table(path: Path, layout: Layout) -> Table:
    expected = [*SCORE_NAMES, *_LABEL_NAMES, "scale", "lower", "upper"]
    expected += [name for names in layout.main_columns if names for name in names.split(",")]
    others = (layout.segment, layout.time, layout.weight, layout.sample_weight, layout.reviewed)
    table = read_table(path, expected + [name for name in others if name])
    if not len(table):
        raise table.error("there are no rows of data")
    # Where scores have no bounds, a spreadsheet's last row of totals would pass for an event.
    last = str(table.columns[0][-1]) if table.is_spreadsheet else ""
    if plain_name(last) in _TOTALS and list(table.columns[0]).count(last) == 1:
        raise table.error(f"{last!r} looks like a row of totals: remove it", len(table) - 1)
    return table


def _find_labels(table: Table, risk: Risk, layout: Layout) -> ByClass:
    if layout.label is not None:
        return select(table, layout.label, "--label-columns")
    column = table.find(*_LABEL_NAMES)
    if risk.label_kind == "several_classes" and table.find("label", "labels") is None:
        return with_prefix(table, "labels?") or ({} if column is None else {"": column})
    return {} if column is None else {"": column}


def _labelled_rows(table: Table, column: int) -> list[int]:
    stored = table.columns[column]
    # Text such as "NA" or "none" can name a class, so only an empty cell is missing.
    rows = [
        row
        for row, cell in enumerate(stored.tolist() if isinstance(stored, np.ndarray) else stored)
        if (cell if isinstance(cell, str) else not cells.is_missing(cell))
    ]
    if not rows:
        raise table.error("no row has a label", column=column)
    return rows


def _find_outputs(table: Table, risk: Risk, layout: Layout, label: int | None) -> Outputs:
    if risk.label_kind == "number":
        outputs = find_predictions(table, layout)
    else:
        outputs = find_scores(table, risk, layout, label)
        refuse_extra_axes(table, risk, outputs)
        if risk.label_kind == "yes_no":
            with _located(table):
                outputs = binary.of_positive_class(table, risk, layout, outputs)
        elif outputs.is_one_number and "score" not in risk.fields:
            raise table.error(
                f"{risk.stated_name} takes a score for each class, and this file has one a row. "
                "Name one column a class with --score-columns, or choose another risk"
            )
        else:
            check_widths(table, risk, outputs)
            outputs = in_declared_order(table, outputs, layout.classes)
            check_widths(table, risk, outputs)
    if label in outputs.columns:
        raise table.error("this column cannot be both the scores and the labels", column=label)
    with _located(table):
        risk.read(outputs.items)
    if isinstance(risk, SelectiveError) and not (layout.classes or layout.positive):
        _doubt_lone_scores(table, risk, outputs, label)
    return outputs


def _doubt_lone_scores(
    table: Table, risk: SelectiveError, outputs: Outputs, label: int | None
) -> None:
    """A label that says whether an answer was right proves that the score is a confidence."""
    if not risk.has_doubtful_score(outputs.items):
        return
    doubt = LONE_SCORE.replace("classes = [0, 1]", "--classes 0,1")
    if label is not None and _WAS_RIGHT.search(plain_name(table.header[label])):
        raise table.error(doubt, column=outputs.columns[0])
    table.notes.append(doubt)


def _with_labels(
    data: Dataset, table: Table, risk: Risk, layout: Layout, columns: ByClass, outputs: Outputs
) -> Dataset:
    read: Items
    if layout.empty_is_negative and risk.label_kind == "yes_no":
        rows = _labelled_rows(table, next(iter(columns.values())))
        labelled = replace(outputs, items=take(outputs.items, rows))
        read = np.zeros(len(table), np.int8)
        read[rows] = _read_labels(table.take(rows), risk, layout, columns, labelled)
    else:
        read = _read_labels(table, risk, layout, columns, outputs)
    data = replace(
        data,
        labels=read,
        label_columns=[table.header[column] for column in columns.values()],
    )
    with _located(table):
        data.read_labels(risk)
    return data


def _read_labels(
    table: Table, risk: Risk, layout: Layout, columns: ByClass, outputs: Outputs
) -> Items:
    column, *others = columns.values()
    if risk.label_kind == "several_classes":
        if others:
            return label_sets.labels_by_column(table, columns, outputs)
        return label_sets.label_sets(table, column, outputs)
    if others:
        raise ConfigError(f"{risk.stated_name} takes one column of labels, not {len(columns)}")
    if risk.label_kind == "number":
        return cells.numbers(table, column, booleans=False)
    if risk.label_kind == "custom":
        return labels.custom_labels(table, column)
    if layout.label is None:
        refuse_second_truth(table, column)
    if outputs.is_one_number:
        if layout.scores is None and not risk.logits:
            refuse_pipeline_output(table, outputs.columns[0], column, np.asarray(outputs.items))
        is_positive = binary.binary_labels(table, column, risk, layout, outputs)
        if layout.label is None:
            sign = -1 if risk.lower_is_positive else 1
            refuse_predicted_labels(table, column, sign * np.asarray(outputs.items), is_positive)
        positions: Items = is_positive.astype(np.int8)
    else:
        positions = labels.class_labels(table, column, outputs)
    # A risk whose classes are called 3, 1 and 2 would take the position 1 for a name.
    if risk.class_names and not outputs.is_by_name:
        positions = np.array(risk.class_names)[np.asarray(positions)]
    return positions


@contextmanager
def _located(table: Table) -> Iterator[None]:
    """Give a risk's refusal the file's own row number, and the remedy as a flag."""
    try:
        yield
    except InvalidRowsError as error:
        row = min(error.reasons)
        others = len(error.reasons) - 1
        reason = error.reasons[row].replace("declare logits", "pass --logits")
        reason = reason.replace("set score_range", "pass --score-range")
        raise table.error(
            reason + (f" (and {others:,} more rows)" if others else ""), row
        ) from None
