"""What thresholds do to a file's rows, with every label known."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.evaluation.traffic import frequencies, least_sum, risk_weights
from rcps_ops.io.datasets import Dataset

_EFFECTS = {"flag": "share flagged", "set": "mean set size", "answer": "share answered"}
_ROWS_AT_ONCE = 2**15
"""The working arrays take some hundred bytes a row, so a large file is summed in parts."""
_ROUNDING = 1e-12  # A running sum can leave a risk that equals the target this far above it.
_POINTS = 400
_MEDIAN_WIDTH = "median width"  # The safe end's width is infinite, so a mean would say nothing.


def with_threshold(risk: Risk, threshold: float | None) -> Risk:
    """The risk with this threshold on its grid, so that its losses can be counted exactly."""
    if threshold is None or threshold in risk.thresholds:
        return risk
    finer = copy.copy(risk)
    finer.thresholds = np.insert(risk.thresholds, locate_one(risk, threshold)[1], threshold)
    finer.safe_index += 1
    return finer


def raw_losses_or_estimates(risk: Risk, scores: Floats, labels: list[Any]) -> StepFunctions:
    """Without labels, the scores are trusted as probabilities."""
    if labels:
        return risk.raw_losses(scores, labels)
    return StepFunctions.constant(risk.estimate(scores, 0))


def _in_parts(risk: Risk, data: Dataset, count: int) -> Iterator[tuple[slice, Floats, list[Any]]]:
    """The first `count` rows, a part at a time, with their scores and their labels, if any."""
    for start in range(0, count, _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, count))
        part = data.take(rows)
        yield rows, risk.read(part.items), part.read_labels(risk)


def _decide(rule: rules.Rule, measured: Floats, threshold: float) -> Bools:
    """Padding is NaN, and is in no set, not even in the cumulative one that holds every class."""
    decisions: Bools = rule.compare(measured, threshold)
    return decisions & ~np.isnan(measured) if rule.is_cumulative else decisions


class RiskCurve:
    """A threshold's risk, and its *effect*: the share flagged or answered, set size or width.

    Both are those of the traffic that the file stands for. Events' own weights count in the risk,
    and not in the effect. For a file without labels, the scores are trusted as probabilities.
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

        self._has_sample_weights = data.sample_weights is not None
        self._frequencies = frequencies(data)
        self._weights = risk_weights(data)
        totals = np.zeros((2, 1))
        self._measured = []
        self._is_positive: Bools | None = None
        positives = []
        scale_sum = 0.0
        for rows, scores, labels in _in_parts(risk, data, self.rows):
            raw_losses = raw_losses_or_estimates(risk, scores, labels)
            totals = totals + risk.totals(risk.breakpoints(scores), raw_losses, self._weights[rows])
            if self._rule is not None:
                measured = self._rule.measured(scores)
                # Rows shorter than the longest are padded. NaN marks the padding.
                is_padded = scores.ndim > 1 and measured.shape == scores.shape
                if is_padded and not np.isfinite(scores).all():
                    measured = np.where(np.isfinite(scores), measured, np.nan)
                self._measured.append(measured.reshape(len(scores), -1))
            elif risk.rule == rules.INTERVAL:
                scales = scores[:, 1] if scores.shape[1] > 1 else 1
                scale_sum += (scales * self._frequencies[rows]).sum()
            if risk.label_kind == "yes_no" and len(labels):
                positives.append(np.array(labels, np.bool_))
        self._mean_scale = float(scale_sum / self.rows)
        if positives:
            self._is_positive = np.concatenate(positives)

        # A ratio with nothing in its denominator counts as 0.
        least = least_sum(self._weights)
        self.curve = np.where(
            totals[0] > _ROUNDING * least, totals[0] / np.maximum(totals[1], least), 0
        )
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
        if self._is_positive is None or self._rule is None:
            return {}
        flags = self._weights * self._decisions(self._rule, threshold)
        found = float(flags[self._is_positive].sum())
        flagged = float(flags.sum())
        positives = float(self._weights[self._is_positive].sum())
        return {
            "precision": found / flagged if flagged else None,
            "recall": found / positives if positives else None,
        }

    def _decisions(self, rule: rules.Rule, threshold: float) -> Ints:
        """For each row, the size of its set, or 1 if it is flagged or answered."""
        parts = [_decide(rule, part, threshold).sum(axis=1) for part in self._measured]
        return np.concatenate(parts)

    def _effect_of(self, threshold: float) -> float | None:
        rule = self._rule
        if rule is None:
            return 2 * threshold * self._mean_scale if self.effect_name else None
        if self._has_sample_weights:
            return float(np.average(self._decisions(rule, threshold), weights=self._frequencies))
        # A report asks for hundreds of thresholds, and plain counting is much faster.
        counts = (np.count_nonzero(_decide(rule, part, threshold)) for part in self._measured)
        return int(sum(counts)) / self.rows

    def is_useful(self, threshold: float) -> bool:
        """Whether the threshold decides any row otherwise than the safe end does."""
        if self.effect_name is None:
            return threshold != self.safe_end
        return self.effect_of(threshold) != self.effect_of(self.safe_end)


@dataclass(frozen=True)
class ServedSummary:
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


def plotted_points(count: int) -> Ints:
    """Evenly spaced indices among so many, enough for a line in a plot."""
    return np.unique(np.linspace(0, count - 1, _POINTS).astype(np.intp))


def cost_name(risk: Risk) -> str | None:
    """What a more conservative threshold costs. None for a rule of the user's own."""
    if risk.rule == rules.INTERVAL:
        return _MEDIAN_WIDTH
    rule = rules.RULES.get(risk.rule)
    if rule is None:
        return None
    if risk.label_kind == "yes_no":
        return "share of false alarms" if rule.flags_at_safe_end else "share of missed positives"
    flags = "share flagged" if rule.flags_at_safe_end else "share not flagged"
    return {"flag": flags, "set": "mean set size", "answer": "share unanswered"}[rule.decision]


def _costs(risk: Risk, scores: Floats, labels: list[object], thresholds: Floats) -> Floats:
    if risk.rule == rules.INTERVAL:
        has_scale = scores.ndim > 1 and scores.shape[1] > 1
        return 2 * thresholds * (scores[:, 1] if has_scale else 1)
    rule = rules.RULES.get(risk.rule)
    if rule is None:
        return np.zeros(len(scores))
    measured = rule.measured(scores).reshape(len(scores), -1)
    decided = rule.compare(measured, thresholds[:, None])  # type: ignore[arg-type]
    if rule.decision == "set":  # Short rows are padded, and padding is no class.
        decided &= np.isfinite(scores).reshape(measured.shape)
    elif risk.label_kind == "yes_no":
        is_positive = np.array(labels, np.bool_)[:, None]
        decided = decided & ~is_positive if rule.flags_at_safe_end else ~decided & is_positive
    elif not rule.flags_at_safe_end:
        decided = ~decided
    return decided.sum(axis=1, dtype=np.float64)  # type: ignore[no-any-return]


def _typical_cost(name: str | None, costs: Floats, counts: Floats) -> float | None:
    if name is None or not counts.any():
        return None
    if name != _MEDIAN_WIDTH:
        return float(np.average(costs, weights=counts))
    if not np.ptp(counts):
        return float(np.median(costs))
    return float(np.quantile(costs, 0.5, weights=counts, method="inverted_cdf"))


class ServedLosses:
    """The numerator, denominator and cost of each of a file's first rows, at its own threshold."""

    def __init__(self, risk: Risk, data: Dataset, indices: Ints) -> None:
        """`indices` has the grid index that each row was served with."""
        self._risk = risk
        self._indices = indices
        self._terms = np.empty((2, len(indices)))
        self._costs = np.empty(len(indices))
        self._frequencies = frequencies(data)[: len(indices)]
        self._weights = risk_weights(data)[: len(indices)]
        for rows, scores, labels in _in_parts(risk, data, len(indices)):
            served = indices[rows]
            sides = (risk.breakpoints(scores) <= served).astype(np.intp)
            self._terms[:, rows] = self._weights[rows] * risk.ratio_terms(
                sides, risk.raw_losses(scores, labels).at(served)
            )
            self._costs[rows] = _costs(risk, scores, labels, risk.thresholds[served])

    def summarise(self, rows: Ints | None = None) -> ServedSummary:
        """Over these rows, which must not be empty, or over all."""
        risk = self._risk
        chosen = slice(None) if rows is None else rows
        indices = self._indices[chosen]
        costs = self._costs[chosen]
        weights = self._weights[chosen]
        count = len(indices)
        window = max(len(indices) // 10, 1)
        totals = np.zeros((2, count + 1))
        np.cumsum(self._terms[:, chosen], axis=1, out=totals[:, 1:])
        errors, counted = totals[:, window:] - totals[:, :-window]
        rolling = np.full(count, np.nan)
        np.divide(
            errors, counted, out=rolling[window - 1 :], where=counted > least_sum(weights) / 2
        )
        numerator, denominator = totals[:, -1].tolist()
        points = plotted_points(count)
        return ServedSummary(
            rows=count,
            risk=numerator / denominator if denominator else None,
            worst_tenth=float(np.nanmax(rolling)) if np.isfinite(rolling).any() else None,
            safe_end_share=float(np.mean(indices == risk.safe_index)),
            cost=_typical_cost(cost_name(risk), costs, self._frequencies[chosen]),
            denominator_share=denominator / float(weights.sum() or 1),
            sampled_rows=points if rows is None else rows[points],
            thresholds=risk.thresholds[indices[points]],
            rolling_risk=rolling[points],
        )
