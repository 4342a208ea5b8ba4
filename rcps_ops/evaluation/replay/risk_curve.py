"""What each threshold does on a whole file, with every label known."""

from functools import cache

import numpy as np

from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk
from rcps_ops.evaluation.datasets import Dataset

_EFFECTS = {"flag": "share flagged", "set": "mean set size", "answer": "share answered"}


class RiskCurve:
    """A threshold's risk, and its *effect*: the share flagged or answered, set size or width."""

    def __init__(self, risk: Risk, data: Dataset) -> None:
        self.risk, self.rows = risk, len(data.items)
        self.curve = risk.curve(data.items, data.labels)
        self.safe_end = float(risk.thresholds[-1])
        self._indices = {value: at for at, value in enumerate(risk.thresholds.tolist())}
        # A running sum can leave a risk that is exactly the target a rounding error above it.
        self._meets_target = self.curve <= risk.target + 1e-12
        self.best = float(risk.thresholds[np.argmax(self._meets_target)])
        """The most useful threshold that meets the target on the file."""

        scores = risk.read(data.items)
        self._rule = rules.RULES.get(risk.rule)
        self.effect_name: str | None = None
        if self._rule is not None:
            self.effect_name = _EFFECTS[self._rule.decision]
            measured = self._rule.measured(scores)
            # Rows shorter than the longest are padded, and padding is no class.
            is_real = np.isfinite(scores) if measured.shape == scores.shape else True
            self._measured = measured[is_real].ravel()
        elif risk.rule == rules.INTERVAL:
            self.effect_name = "mean interval width"
            self._mean_scale = float(scores[:, 1].mean()) if scores.shape[1] > 1 else 1.0
        self.effect_of = cache(self._effect_of)

    def risk_of(self, threshold: float) -> float:
        return float(self.curve[self._indices[threshold]])

    def meets_target(self, threshold: float) -> bool:
        return bool(self._meets_target[self._indices[threshold]])

    def _effect_of(self, threshold: float) -> float | None:
        if self._rule is not None:
            return np.count_nonzero(self._rule.compare(self._measured, threshold)) / self.rows
        return 2 * threshold * self._mean_scale if self.effect_name else None

    def is_useful(self, threshold: float) -> bool:
        """Whether it decides any row otherwise than the safe end does."""
        if self.effect_name is None:
            return threshold != self.safe_end
        return self.effect_of(threshold) != self.effect_of(self.safe_end)
