"""What each threshold does on a whole file, with every label known."""

import copy
from functools import cache

import numpy as np

from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.served import locate_one
from rcps_ops.evaluation.datasets import Dataset

_EFFECTS = {"flag": "share flagged", "set": "mean set size", "answer": "share answered"}
_ROWS_AT_ONCE = 2**15
"""The working arrays take some hundred bytes a row, so a large file is summed in parts."""


def with_threshold(risk: Risk, threshold: float | None) -> Risk:
    """The risk with this threshold on its grid, so that its losses can be counted exactly."""
    if threshold is None or threshold in risk.thresholds:
        return risk
    finer = copy.copy(risk)
    finer.thresholds = np.insert(risk.thresholds, locate_one(risk, threshold)[1], threshold)
    finer.safe_index += 1
    return finer


class RiskCurve:
    """A threshold's risk, and its *effect*: the share flagged or answered, set size or width."""

    def __init__(self, risk: Risk, data: Dataset) -> None:
        self.risk, self.rows = risk, len(data.items)
        self.safe_end = float(risk.thresholds[-1])
        self._indices = {value: index for index, value in enumerate(risk.thresholds.tolist())}
        self._rule = rules.RULES.get(risk.rule)
        self.effect_name = _EFFECTS[self._rule.decision] if self._rule else None
        if risk.rule == rules.INTERVAL:
            self.effect_name = "mean interval width"

        totals, self._measured, positive_scores, scale_sum = np.zeros((2, 1)), [], [], 0.0
        for start in range(0, self.rows, _ROWS_AT_ONCE):
            part = data.between(start, start + _ROWS_AT_ONCE)
            scores, labels = risk.read(part.items), part.read_labels(risk)
            totals = totals + risk.totals(risk.breakpoints(scores), risk.raw_losses(scores, labels))
            if self._rule is not None:
                measured = self._rule.measured(scores)
                # Rows shorter than the longest are padded, and padding is no class.
                is_padded = scores.ndim > 1 and measured.shape == scores.shape
                self._measured.append(measured[np.isfinite(scores)] if is_padded else measured)
            elif risk.rule == rules.INTERVAL:
                scale_sum += scores[:, 1].sum() if scores.shape[1] > 1 else len(scores)
            if risk.label_kind == "yes_no":
                positive_scores.append(scores[np.array(labels, np.bool_)])
        self._mean_scale = float(scale_sum / self.rows)
        self._positive_scores = np.concatenate(positive_scores) if positive_scores else None

        # A ratio with nothing in its denominator counts as 0.
        self.curve = np.maximum(totals[0], 0) / np.maximum(totals[1], 1)
        # A running sum can leave a risk that is exactly the target a rounding error above it.
        self._meets_target = self.curve <= risk.target + 1e-12
        self.best = float(risk.thresholds[np.argmax(self._meets_target)])
        """The least conservative threshold that meets the target on the file."""
        self.effect_of = cache(self._effect_of)

    def index_of(self, threshold: float) -> int:
        return self._indices[threshold]

    def risk_of(self, threshold: float) -> float:
        return float(self.curve[self._indices[threshold]])

    def stated_of(self, threshold: float) -> float:
        """The risk, or the measure such as recall if the user stated the target in one."""
        return self.risk.stated(self.risk_of(threshold))

    def meets_target(self, threshold: float) -> bool:
        return bool(self._meets_target[self._indices[threshold]])

    def precision_and_recall(self, threshold: float) -> dict[str, float | None]:
        """Empty unless the labels are yes or no. A share of nothing is None."""
        if self._positive_scores is None or self._rule is None:
            return {}
        found = int(np.count_nonzero(self._rule.compare(self._positive_scores, threshold)))
        flagged, positives = self._count(self._rule, threshold), len(self._positive_scores)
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
