"""The default policy: spend labels where they can still decide something."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.policies.base import PlanningContext, Policy, PolicyInputs
from rcps_ops.core.heuristics.policies.recalibration import Recalibration, bernoulli_sigma
from rcps_ops.core.proof.bounds.plan import SamplingPlan, loss_ranges
from rcps_ops.core.risks.base import Risk

OUTSIDE_SHARE = 0.02
"""Of the budget, for events that matter only below the window, in case it is misplaced."""
EVEN_SHARE = 0.85
"""Of the budget, spread evenly in the window. It bounds what a misleading model can cost."""
RATIO_EVEN_SHARE = 0.9
RATIO_OUTSIDE_FLOOR = 0.25
"""For a ratio whose denominator needs the labels of events outside the window too. Those keep
this share of the floor, so a misplaced window costs less, and it can be narrower."""
MAX_Q_OVER_FLOOR = 8
_HIGH_FLOOR = 0.75  # below it, a higher floor is always worth its labels
_LEAST_SIGMA = 0.01
"""Spreads the rest of the budget evenly for as long as no loss is predicted."""


class Auto(Policy):
    """Samples the informative events about evenly, and the uncertain ones among them more.

    An event is informative if its label can change the loss of a threshold in the window.
    """

    name = "auto"

    def __init__(self, risk: Risk) -> None:
        super().__init__(risk)
        self._recalibration = Recalibration()
        self._q_scale = 0.0
        self._q_max = 1.0
        self._target_index = 0

    def wait_for_labels(self) -> None:
        self._recalibration.trust = 0.0

    def plan(self, context: PlanningContext) -> SamplingPlan:
        self._recalibration.fit()
        boundary = context.boundary
        budget = context.spendable
        if self.risk.loss_slope.all():
            window_start = boundary.best_index
            even_share = RATIO_EVEN_SHARE
            outside_floor = RATIO_OUTSIDE_FLOOR
        else:
            window_start = boundary.window_start
            even_share = EVEN_SHARE
            outside_floor = 0.0
        w = loss_ranges(self.risk, context.recent_breakpoints, window_start)
        informative = float(np.mean(w == w[-1]))
        q_outside = budget * OUTSIDE_SHARE / max(1 - informative, OUTSIDE_SHARE)

        def plan_with(floor: float) -> SamplingPlan:
            q_min = min(max(q_outside, outside_floor * floor), floor)
            return SamplingPlan(window_start, boundary.target_index, floor, q_min)

        ranges = np.array([w[-1], w.min()])
        shares = np.array([informative, 1 - informative])
        floor = _largest(
            lambda f: shares @ plan_with(f).floors(ranges) <= even_share * budget, budget / 4, 1
        )
        outside_range = float(self.risk.highest_loss[1] - self.risk.lowest_loss[1])
        # Near a floor of 1, step 2 asks for ever more labels outside the window, and the bets
        # hardly grow. Up to this floor, it asks for no more than those events get anyway.
        highest_useful = max(1 / (1 + outside_range * (1 / RATIO_OUTSIDE_FLOOR - 1)), _HIGH_FLOOR)
        is_saturated = highest_useful < floor < 1
        if is_saturated:
            floor = highest_useful
        plan = plan_with(floor)
        self._target_index = plan.target_index
        self._q_max = min(MAX_Q_OVER_FLOOR * plan.q_min_in_window, 1)
        floors = plan.floors(w)
        r_hat = self._recalibration.apply(context.recent_model_r_hat)
        at_target = loss_ranges(self.risk, context.recent_breakpoints, plan.target_index)
        sigma_hat = at_target * _sigma_hat(r_hat)

        def fits(q_scale: float) -> Any:
            q = np.minimum(np.maximum(q_scale * sigma_hat, floors), self._q_max)
            return q.sum() <= budget * len(q)

        # With nearly all of the window labelled, the rest of the budget would buy next to nothing.
        self._q_scale = 0.0 if is_saturated else _largest(fits, budget / 4, 100 * self._q_max)
        return plan

    def propose(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        r_hat = self._recalibration.apply(events.model_r_hat)
        at_target = loss_ranges(self.risk, events.breakpoints, self._target_index)
        return r_hat, np.minimum(self._q_scale * at_target * _sigma_hat(r_hat), self._q_max)

    def learn(self, events: PolicyInputs, raw_losses: Floats, q: Floats) -> None:
        informative = events.loss_ranges > 0
        self._recalibration.count(events.model_r_hat[informative], raw_losses[informative])

    def snapshot(self) -> dict[str, Any]:
        return {
            **self._recalibration.snapshot(),
            "lean": self._q_scale,
            "ceiling": self._q_max,
            "focus": self._target_index,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._recalibration.restore(state)
        self._q_scale = state["lean"]
        self._q_max = state["ceiling"]
        self._target_index = state["focus"]


def _sigma_hat(r_hat: Floats) -> Floats:
    return np.maximum(bernoulli_sigma(r_hat), _LEAST_SIGMA)


def _largest(fits: Callable[[float], Any], low: float, high: float) -> float:
    """The largest value in [low, high] that fits, to within half a percent."""
    if fits(high):
        return high
    while high > 1.005 * low:
        middle = (low * high) ** 0.5
        if fits(middle):
            low = middle
        else:
            high = middle
    return low
