"""The default policy: spend where a label can still decide something."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.policies.base import Events, Outlook, Plan, Policy, stakes
from rcps_ops.core.sampling.policies.recalibration import Recalibration, spreads

OUTSIDE_SHARE = 0.02
"""Of the budget, for events that matter only below the window, in case it is misplaced."""
EVEN_SHARE = 0.85
"""Of the budget, spread evenly in the window. It bounds what a misleading model can cost."""
RATE_EVEN_SHARE, RATE_OUTSIDE_FLOOR = 0.9, 0.25
"""For a rate whose denominator needs the labels of events outside the window too. Those keep this
share of the floor, so a misplaced window costs less, and it can be narrower."""
MOST_LEAN = 8
"""The probability of asking rises to at most this many times the floor."""


class Auto(Policy):
    """Spreads labels over the events that are live in the window, leaning toward uncertain ones."""

    name = "auto"

    def __init__(self, risk: Risk) -> None:
        super().__init__(risk)
        self._recalibration = Recalibration()
        self._lean, self._ceiling, self._focus = 0.0, 1.0, 0

    def plan(self, outlook: Outlook) -> Plan:
        self._recalibration.fit()
        evidence, budget = outlook.evidence, outlook.spendable
        if self.risk.stake.all():
            window, even, outside = evidence.turn, RATE_EVEN_SHARE * budget, RATE_OUTSIDE_FLOOR
        else:
            window, even, outside = evidence.window, EVEN_SHARE * budget, 0.0
        # One imagined live event keeps a sample that has none from promising too much.
        edges = np.append(outlook.recent_edges, self.risk.top)
        at_stake = stakes(self.risk, edges, window)
        predictions = self._recalibration.apply(np.append(outlook.recent_estimates, 0.5))
        live = float(np.mean(at_stake == at_stake[-1]))
        least = budget * OUTSIDE_SHARE / max(1 - live, OUTSIDE_SHARE)

        def plan_with(floor: float) -> Plan:
            return Plan(window, evidence.focus, floor, min(max(least, outside * floor), floor))

        kinds, shares = np.array([at_stake[-1], at_stake.min()]), np.array([live, 1 - live])
        plan = plan_with(
            _largest(lambda f: shares @ plan_with(f).floors(kinds) <= even, budget / 4, 1)
        )
        floors = plan.floors(at_stake)
        wishes = stakes(self.risk, edges, plan.focus) * spreads(predictions)
        ceiling = min(MOST_LEAN * plan.floor, 1)
        self._lean = _largest(
            lambda lean: np.minimum(np.maximum(lean * wishes, floors), ceiling).mean() <= budget,
            budget / 4,
            100 * ceiling,
        )
        self._ceiling, self._focus = ceiling, plan.focus
        return plan

    def propose(self, events: Events) -> tuple[Floats, Floats]:
        predictions = self._recalibration.apply(events.estimates)
        at_stake = stakes(self.risk, events.edges, self._focus)
        return predictions, np.minimum(self._lean * at_stake * spreads(predictions), self._ceiling)

    def learn(self, events: Events, misses: Floats, probabilities: Floats) -> None:
        live = events.stakes > 0
        self._recalibration.count(events.estimates[live], misses[live])

    def snapshot(self) -> dict[str, Any]:
        learned = self._recalibration
        return {
            "counts": learned.counts.copy(),
            "weights": learned.weights,
            "lean": self._lean,
            "ceiling": self._ceiling,
            "focus": self._focus,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._recalibration.counts = state["counts"].copy()
        self._recalibration.weights = state["weights"]
        self._lean, self._ceiling, self._focus = state["lean"], state["ceiling"], state["focus"]


def _largest(fits: Callable[[float], Any], low: float, high: float) -> float:
    """The largest value in [low, high] that fits, to within half a percent."""
    if fits(high):
        return high
    while high > 1.005 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
