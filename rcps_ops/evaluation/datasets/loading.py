"""Load a file of model outputs and labels for one risk."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import mode

import numpy as np

from rcps_ops._util.arrays import Items
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.binary import BinaryRisk
from rcps_ops.core.risks.intervals import IntervalMiscoverage
from rcps_ops.core.risks.selective import SelectiveError
from rcps_ops.core.risks.sets import Miscoverage, MissedLabels
from rcps_ops.errors import ConfigError, InvalidRowsError
from rcps_ops.evaluation.datasets import context
from rcps_ops.evaluation.datasets import labels as labelling
from rcps_ops.evaluation.datasets import scores as scoring
from rcps_ops.evaluation.datasets.dataset import Dataset
from rcps_ops.evaluation.datasets.scores import Outputs
from rcps_ops.io.tables import Table, cells, plain_name, read_table

logger = logging.getLogger(__name__)

_LABEL_NAMES = ("label", "labels")
_TOTALS = ("total", "totals", "grand_total", "sum", "average")


@dataclass(frozen=True)
class Layout:
    """What the user says about a file. Anything else is found from the file itself."""

    scores: str | None = None
    label: str | None = None
    scale: str | None = None
    lower: str | None = None
    upper: str | None = None
    features: str | None = None
    classes: list[str] | None = None
    positive: str | None = None
    segment: str | None = None
    time: str | None = None


def load_labelled(path: Path, risk: Risk, *, segment_column: str | None = None) -> Dataset:
    """Read any file that `replay` reads, with its default choice of columns.

    Class names and the positive class come from the risk. What was assumed in reading is logged.
    Raises `TableError` for a file that cannot be read, or could be read in more than one way.
    """
    classes = getattr(risk, "class_names", None)
    layout = Layout(
        classes=list(classes) if classes else None,
        positive=getattr(risk, "positive", None),
        segment=segment_column,
    )
    data, notes = load_dataset(path, risk, layout, need_labels=True)
    for note in notes:
        logger.info("%s: %s", path, note)
    return data


def load_dataset(
    path: Path, risk: Risk, layout: Layout, *, need_labels: bool, need_features: bool = False
) -> tuple[Dataset, list[str]]:
    """The data, with every row checked against the risk, and notes on how it was read."""
    if not isinstance(risk, IntervalMiscoverage) and (layout.scale or layout.lower or layout.upper):
        raise ConfigError("the scale, lower and upper columns go with interval_miscoverage only")
    if layout.scale and (layout.lower or layout.upper):
        raise ConfigError("give --scale-column, or --lower-column and --upper-column, not both")
    if layout.positive is not None and not isinstance(risk, BinaryRisk | SelectiveError):
        raise ConfigError(f"--positive does not apply to the risk {risk.name}: remove it")
    named = (layout.scores, layout.label, layout.scale, layout.lower, layout.upper)
    expected = [*scoring.SCORE_NAMES, *_LABEL_NAMES, "scale", "lower", "upper"]
    table = read_table(path, expected + [n for names in named if names for n in names.split(",")])
    if not len(table):
        raise table.error("there are no rows of data")
    _refuse_totals(table)

    if layout.label is not None:
        label_columns = scoring.select(table, layout.label, "--label-columns")
    elif (at := table.find(*_LABEL_NAMES)) is not None:
        label_columns = {"": at}
    else:
        label_columns = scoring.family(table, "labels?") if isinstance(risk, MissedLabels) else {}
    if need_labels and not label_columns:
        raise table.lacks("column of labels", "Name it with --label-column.")

    outputs = _find_outputs(table, risk, layout, next(iter(label_columns.values()), None))
    labels: Items = []
    try:
        _check_shapes(table, risk, outputs)
        risk.read(outputs.items)
        if need_labels:
            labels = _read_labels(table, risk, layout, label_columns, outputs)
            risk.read_labels(outputs.items, labels)
    except InvalidRowsError as error:
        row, others = min(error.reasons), len(error.reasons) - 1
        reason = error.reasons[row].replace("declare logits", "pass --logits")
        raise table.error(reason + (f" (and {others:,} more rows)" * bool(others)), row) from None
    data = Dataset(
        outputs.items,
        labels,
        context.read_features(table, layout.features) if need_features or layout.features else None,
        context.read_segments(table, layout.segment),
        context.read_times(table, layout.time),
    )
    return data, table.notes


def _refuse_totals(table: Table) -> None:
    """Where scores have no bounds, a spreadsheet's last row of totals would pass for an event."""
    *others, last = table.columns[0] if table.delimiter else [""]
    if plain_name(last) in _TOTALS and last not in others:
        raise table.error(f"{last!r} looks like a row of totals: remove it", len(table) - 1)


def _find_outputs(table: Table, risk: Risk, layout: Layout, label: int | None) -> Outputs:
    if isinstance(risk, IntervalMiscoverage):
        return Outputs(
            scoring.find_predictions(table, layout.scores, layout.scale, layout.lower, layout.upper)
        )
    many = isinstance(risk, Miscoverage | MissedLabels | SelectiveError)
    outputs = scoring.find_scores(table, layout.scores, label, layout.classes, many=many)
    if isinstance(risk, BinaryRisk) and not outputs.is_one_number:
        raise table.error(
            f"{risk.name} takes one score a row, and this file has several. "
            "Name the column of the positive class with --score-column"
        )
    if isinstance(risk, Miscoverage | MissedLabels) and outputs.is_one_number:
        raise table.error(
            f"{risk.name} takes a score for each class, and this file has one a row. "
            "Name one column a class with --score-columns, or choose another risk"
        )
    return outputs


def _check_shapes(table: Table, risk: Risk, outputs: Outputs) -> None:
    """Positions mean the same class in every row only if the rows are alike."""
    if outputs.is_one_number or not (outputs.classes or risk.fixed_width):
        return
    widths = {
        row: len(item) for row, item in enumerate(outputs.items) if not isinstance(item, Mapping)
    }
    usual = len(outputs.classes) if outputs.classes else mode(widths.values() or [0])
    for row, width in widths.items():
        if width != usual:
            raise table.error(f"there are {width} scores, but {usual} classes", row)


def _read_labels(
    table: Table, risk: Risk, layout: Layout, columns: dict[str, int], outputs: Outputs
) -> Items:
    column, *others = columns.values()
    if isinstance(risk, MissedLabels):
        if others:
            return labelling.mask_labels(table, columns, outputs)
        return labelling.set_labels(table, column, outputs)
    if others:
        raise ConfigError(f"{risk.name} takes one column of labels, not {len(columns)}")
    if isinstance(risk, IntervalMiscoverage):
        return cells.numbers(table, column)
    if isinstance(risk, BinaryRisk | SelectiveError) and outputs.is_one_number:
        positive = layout.positive or (layout.classes[-1] if layout.classes else None)
        return labelling.yes_no_labels(table, column, positive).astype(np.int8)
    if isinstance(risk, Miscoverage | SelectiveError):
        return labelling.class_labels(table, column, outputs)
    return labelling.custom_labels(table, column)
