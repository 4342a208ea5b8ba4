"""The risk of returning an interval around a point prediction."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.inputs.values import (
    LARGEST_INPUT,
    as_floats,
    as_scores,
    check_range,
    only_value,
    shown,
    stack_rows,
)
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.errors import InputError, InvalidRowsError


def as_predictions(scores: Any) -> Items:
    """A batch as predictions, or as pairs of a prediction and its scale."""
    items = as_scores(scores, has_classes=False)
    if isinstance(items, np.ndarray) and items.ndim < 3:
        return items[:, 0] if items.shape[1:] == (1,) else items
    return [_as_prediction(row, only_value(item)) for row, item in enumerate(items)]


def _as_prediction(row: int, item: Any) -> Any:
    if not isinstance(item, Mapping) and getattr(item, "ndim", 0) < 2:
        return item
    if isinstance(item, Mapping) and as_floats(list(item.values()), 1) is not None:
        if {"lower", "upper"} <= item.keys() <= {"lower", "upper", "prediction"}:
            return np.array(rules.centre_and_scale(item["lower"], item["upper"]))
        if {"prediction"} <= item.keys() <= {"prediction", "scale"}:
            return np.array([item["prediction"], item.get("scale", 1.0)])
    reason = f"expected numbers named prediction and scale, or lower and upper, not {shown(item)}"
    raise InvalidRowsError({row: reason})


class IntervalMiscoverage(Risk):
    """The risk of an interval. An item is `prediction` or `[prediction, scale]`."""

    name = "interval_miscoverage"
    description = "the share of true values outside their interval"
    measure = "interval_coverage"
    label_kind = "number"
    rule = rules.INTERVAL
    fields = ("prediction",)
    options = ("grid_size",)

    def __init__(self, target: float, *, grid_size: int = 16_000) -> None:
        widths = grids.widths(grid_size)
        super().__init__(target, widths, np.linspace(0, 1, len(widths)))

    def convert_scores(self, scores: Any) -> Items:
        return as_predictions(scores)

    def read(self, items: Items) -> Floats:
        if isinstance(items, np.ndarray) and items.ndim == 1 and items.dtype != object:
            items = np.column_stack([items, np.ones(len(items))])
        elif not (isinstance(items, np.ndarray) and items.ndim == 2):
            items = [[item, 1.0] if isinstance(item, Real) else item for item in items]
        rows, real = stack_rows(items)
        if not len(rows):
            return np.empty((0, 2))
        lengths = np.full(len(rows), rows.shape[1]) if real is None else real.sum(axis=1)
        wrong = np.flatnonzero(lengths != 2).tolist()
        if wrong:
            raise InvalidRowsError(dict.fromkeys(wrong, "expected a prediction and its scale"))
        check_range(rows, bounded=False)
        flat = np.flatnonzero(rows[:, 1] < 1 / LARGEST_INPUT).tolist()
        if flat:
            raise InvalidRowsError(
                dict.fromkeys(flat, "scale must be positive, and upper must exceed lower")
            )
        return rows

    def estimate(self, scores: Floats, index: int) -> Floats:
        # A point prediction says nothing of its error, and near a useful threshold the risk is θ.
        return np.full(len(scores), self.target)

    def read_label(self, item: Any, label: Any) -> float:
        try:
            value = float(label)
        except (TypeError, ValueError, OverflowError):
            value = np.nan
        if isinstance(label, bool | np.bool_) or not abs(value) <= LARGEST_INPUT:
            raise InputError(f"label {shown(label)} is not a finite number")
        return value

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        # Bisecting with the serving rule itself keeps the two alike to the last bit.
        values = np.array(labels, np.float64)
        low = np.zeros(len(values), np.intp)
        high = self.breakpoints(scores)
        for _ in range(self.safe_index.bit_length()):
            middle = (low + high) // 2
            lower, upper = rules.interval(scores[:, 0], scores[:, 1], self.thresholds[middle])
            covered = (lower <= values) & (values <= upper)
            low = np.where(covered, low, middle + 1)
            high = np.where(covered, middle, high)
        return StepFunctions.one_until(high)
