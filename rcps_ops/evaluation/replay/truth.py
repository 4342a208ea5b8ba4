"""What thresholds do to a file's rows, with every label known."""

import copy
from dataclasses import dataclass
from functools import cache

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.served import locate_one
from rcps_ops.evaluation.datasets import Dataset

_EFFECTS = {"flag": "share flagged", "set": "mean set size", "answer": "share answered"}
_ROWS_AT_ONCE = 2**15
"""The working arrays take some hundred bytes a row, so a large file is summed in parts."""
_ROUNDING = 1e-12  # A running sum can leave a risk that equals the target this far above it.
_POINTS = 400  # of a line in a plot
_MEDIAN_WIDTH = "median width"  # The safe end's width is infinite, so a mean would say nothing.


def with_threshold(risk: Risk, threshold: float | None) -> Risk:
    """The risk with this threshold on its grid, so that its losses can be counted exactly."""
    if threshold is None or threshold in risk.thresholds:
        return risk
    finer = copy.copy(risk)
    finer.thresholds = np.insert(risk.thresholds, locate_one(risk, threshold)[1], threshold)
    finer.safe_index += 1
    return finer


class RiskCurve:
    """A threshold's risk, and its *effect*: the share flagged or answered, set size or width.

    For a file without labels, the scores are trusted as probabilities.
    """

    def __init__(self, risk: Risk, data: Dataset) -> None:
        self.risk = risk
        self.rows = len(data.items)
        self.safe_end = float(risk.thresholds[-1])
        self._indices = {value: index for index, value in enumerate(risk.thresholds.tolist())}
        self._rule = rules.RULES.get(risk.rule)
        self.effect_name = _EFFECTS[self._rule.decision] if self._rule else None
        if risk.rule == rules.INTERVAL:
            self.effect_name = "mean interval width"

        totals = np.zeros((2, 1))
        self._measured = []
        positive_scores = []
        scale_sum = 0.0
        for start in range(0, self.rows, _ROWS_AT_ONCE):
            part = data.between(start, start + _ROWS_AT_ONCE)
            scores = risk.read(part.items)
            labels = part.read_labels(risk) if len(data.labels) else []
            if len(labels):
                raw_losses = risk.raw_losses(scores, labels)
            else:
                raw_losses = StepFunctions.constant(risk.estimate(scores, 0))
            totals = totals + risk.totals(risk.breakpoints(scores), raw_losses)
            if self._rule is not None:
                measured = self._rule.measured(scores)
                # Rows shorter than the longest are padded, and padding is no class.
                is_padded = scores.ndim > 1 and measured.shape == scores.shape
                self._measured.append(measured[np.isfinite(scores)] if is_padded else measured)
            elif risk.rule == rules.INTERVAL:
                scale_sum += scores[:, 1].sum() if scores.shape[1] > 1 else len(scores)
            if risk.label_kind == "yes_no" and len(labels):
                positive_scores.append(scores[np.array(labels, np.bool_)])
        self._mean_scale = float(scale_sum / self.rows)
        self._positive_scores = np.concatenate(positive_scores) if positive_scores else None

        # A ratio with nothing in its denominator counts as 0.
        self.curve = np.maximum(totals[0], 0) / np.maximum(totals[1], 1)
        self.best = self.best_for(risk.target)
        self.effect_of = cache(self._effect_of)

    def best_for(self, target: float) -> float:
        """The least conservative threshold that meets a target on the file."""
        return float(self.risk.thresholds[np.argmax(self.curve <= target + _ROUNDING)])

    def index_of(self, threshold: float) -> int:
        return self._indices[threshold]

    def risk_of(self, threshold: float) -> float:
        return float(self.curve[self._indices[threshold]])

    def stated_of(self, threshold: float) -> float:
        """The risk, or the measure such as recall if the user stated the target in one."""
        return self.risk.stated(self.risk_of(threshold))

    def meets_target(self, threshold: float) -> bool:
        return self.risk_of(threshold) <= self.risk.target + _ROUNDING

    def precision_and_recall(self, threshold: float) -> dict[str, float | None]:
        """Empty unless the labels are yes or no. A share of nothing is None."""
        if self._positive_scores is None or self._rule is None:
            return {}
        found = int(np.count_nonzero(self._rule.compare(self._positive_scores, threshold)))
        flagged = self._count(self._rule, threshold)
        positives = len(self._positive_scores)
        return {
            "precision": found / flagged if flagged else None,
            "recall": found / positives if positives else None,
        }

    def _count(self, rule: rules.Rule, threshold: float) -> int:
        return sum(int(np.count_nonzero(rule.compare(part, threshold))) for part in self._measured)

    def _effect_of(self, threshold: float) -> float | None:
        if self._rule is not None:
            return self._count(self._rule, threshold) / self.rows
        return 2 * threshold * self._mean_scale if self.effect_name else None

    def is_useful(self, threshold: float) -> bool:
        """Whether the threshold decides any row otherwise than the safe end does."""
        if self.effect_name is None:
            return threshold != self.safe_end
        return self.effect_of(threshold) != self.effect_of(self.safe_end)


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
        self._risk = risk
        self._indices = indices
        self._terms = np.empty((2, len(indices)))
        self._costs = np.empty(len(indices))
        for start in range(0, len(indices), _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, len(indices)))
            part = data.between(rows.start, rows.stop)
            served = indices[rows]
            scores = risk.read(part.items)
            labels = part.read_labels(risk)
            sides = (risk.breakpoints(scores) <= served).astype(np.intp)
            self._terms[:, rows] = risk.ratio_terms(
                sides, risk.raw_losses(scores, labels).at(served)
            )
            self._costs[rows] = _costs(risk, scores, labels, risk.thresholds[served])

    def summarise(self, rows: Ints | None = None) -> Served:
        """Over these rows, which must not be empty, or over all."""
        risk = self._risk
        chosen = slice(None) if rows is None else rows
        indices = self._indices[chosen]
        costs = self._costs[chosen]
        count = len(indices)
        window = max(len(indices) // 10, 1)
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
