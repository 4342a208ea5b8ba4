"""The losses of rows at the thresholds that they were served with, from the file's labels."""

from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk
from rcps_ops.evaluation.datasets import Dataset

_ROWS_AT_ONCE = 2**13
_POINTS = 400  # of a line in a plot
_MEDIAN_WIDTH = "median width"  # The safe end's width is infinite, so a mean would say nothing.


@dataclass(frozen=True)
class Served:
    """What a run of thresholds did to some rows. A ratio with an empty denominator is None."""

    rows: int
    risk: float | None
    worst_tenth: float | None
    """The highest risk over any consecutive tenth of the rows."""
    safe_end_share: float
    cost: float | None
    denominator_share: float
    sampled_rows: Ints
    """Evenly spaced rows of the file, at which the next two are given."""
    thresholds: Floats
    rolling_risk: Floats
    """The risk over the last tenth of the rows. NaN until a tenth has passed."""


def cost_name(risk: Risk) -> str | None:
    """What a more conservative threshold costs. None for a rule of the user's own."""
    if risk.rule == rules.INTERVAL:
        return _MEDIAN_WIDTH
    if (rule := rules.RULES.get(risk.rule)) is None:
        return None
    if risk.label_kind == "yes_no":
        return "share of missed positives" if rule is rules.ABOVE else "share of false alarms"
    flags = "share not flagged" if rule is rules.ABOVE else "share flagged"
    return {"flag": flags, "set": "mean set size", "answer": "share unanswered"}[rule.decision]


def _costs(risk: Risk, scores: Floats, labels: list[object], thresholds: Floats) -> Floats:
    if risk.rule == rules.INTERVAL:
        has_scale = scores.ndim > 1 and scores.shape[1] > 1
        return 2 * thresholds * (scores[:, 1] if has_scale else 1)
    if (rule := rules.RULES.get(risk.rule)) is None:
        return np.zeros(len(scores))
    measured = rule.measured(scores).reshape(len(scores), -1)
    decided = rule.compare(measured, thresholds[:, None])  # type: ignore[arg-type]
    if rule.decision == "set":  # Short rows are padded, and padding is no class.
        decided &= np.isfinite(scores).reshape(measured.shape)
    elif risk.label_kind == "yes_no":
        is_positive = np.array(labels, np.bool_)[:, None]
        decided = ~decided & is_positive if rule is rules.ABOVE else decided & ~is_positive
    elif rule is not rules.AT_LEAST:
        decided = ~decided
    return decided.sum(axis=1, dtype=np.float64)  # type: ignore[no-any-return]


class ServedLosses:
    """The numerator, denominator and cost of each of a file's first rows, at its own threshold."""

    def __init__(self, risk: Risk, data: Dataset, indices: Ints) -> None:
        """`indices` has the grid index that each row was served with."""
        self._risk, self._indices = risk, indices
        self._terms, self._costs = np.empty((2, len(indices))), np.empty(len(indices))
        for start in range(0, len(indices), _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, len(indices)))
            part, served = data.between(rows.start, rows.stop), indices[rows]
            scores, labels = risk.read(part.items), part.read_labels(risk)
            sides = (risk.breakpoints(scores) <= served).astype(np.intp)
            self._terms[:, rows] = risk.ratio_terms(
                sides, risk.raw_losses(scores, labels).at(served)
            )
            self._costs[rows] = _costs(risk, scores, labels, risk.thresholds[served])

    def summarise(self, rows: Ints | None = None) -> Served:
        """Over these rows, which must not be empty, or over all."""
        risk, chosen = self._risk, slice(None) if rows is None else rows
        indices, costs = self._indices[chosen], self._costs[chosen]
        count, window = len(indices), max(len(indices) // 10, 1)
        totals = np.zeros((2, count + 1))
        np.cumsum(self._terms[:, chosen], axis=1, out=totals[:, 1:])
        errors, counted = totals[:, window:] - totals[:, :-window]
        rolling = np.full(count, np.nan)
        np.divide(errors, counted, out=rolling[window - 1 :], where=counted > 0.5)
        numerator, denominator = totals[:, -1].tolist()
        name = cost_name(risk)
        points = np.unique(np.linspace(0, count - 1, _POINTS).astype(np.intp))
        return Served(
            rows=count,
            risk=numerator / denominator if denominator else None,
            worst_tenth=float(np.nanmax(rolling)) if denominator else None,
            safe_end_share=float(np.mean(indices == risk.safe_index)),
            cost=float(np.median(costs) if name == _MEDIAN_WIDTH else costs.mean())
            if name
            else None,
            denominator_share=denominator / count,
            sampled_rows=points if rows is None else rows[points],
            thresholds=risk.thresholds[indices[points]],
            rolling_risk=rolling[points],
        )
