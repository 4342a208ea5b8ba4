"""How large tracking's allowance is, for a budget and a horizon. Its unit is labels."""

import math
from dataclasses import dataclass
from typing import Self

from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.proof.bounds.charges import sampling_margin

# With this cap and this b, the debt's random swings stay well below the cap, and a charge is
# about 8% more than its inverse propensity weight.
_BASE_CAP = 40.0
_BASE_B = 0.16
# A generous budget also sees each burst of errors in full. The cap covers a burst this long.
_BURST_EVENTS = 800
_BURST_SECONDS = 1800
_EXCESS_OVER_HORIZON = 0.2  # of the target
_SMALLEST_SCALE = 0.5  # below it, chance alone would often reach the cap


@dataclass(frozen=True)
class Allowance:
    """The cap on the debt and the bet b, which both follow from one scale."""

    scale: float
    smoothness: float
    """How slowly steering reacts."""

    @classmethod
    def choose(
        cls, budget: float | LabelRate, horizon: float | None, target: float, alpha: float
    ) -> Self:
        """`horizon` is in events for a share, and in seconds for a rate."""
        is_rate = isinstance(budget, LabelRate)
        labels_per_unit = budget.per_second if isinstance(budget, LabelRate) else budget
        if horizon is None:
            burst = labels_per_unit * (_BURST_SECONDS if is_rate else _BURST_EVENTS)
            return cls(max(burst / _BASE_CAP, 1.0), smoothness=1.0)
        # Solve cap·scale + margin·√scale = wanted, which is a quadratic equation in √scale.
        wanted = _EXCESS_OVER_HORIZON * target * horizon * labels_per_unit
        margin = sampling_margin(alpha, _BASE_B)
        root = (math.sqrt(margin**2 + 4 * _BASE_CAP * wanted) - margin) / (2 * _BASE_CAP)
        scale = max(root**2, _SMALLEST_SCALE)
        return cls(scale, smoothness=scale)

    @property
    def cap(self) -> float:
        return _BASE_CAP * self.scale

    @property
    def b(self) -> float:
        return _BASE_B / math.sqrt(self.scale)

    def labels(self, alpha: float) -> float:
        """A: over a period with a budget of n labels, the risk is at most θ + A/n.

        >>> round(Allowance(1.0, 1.0).labels(0.05))
        59
        """
        return self.cap + sampling_margin(alpha, self.b)
