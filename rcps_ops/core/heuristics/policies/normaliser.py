"""The paper's labelling policy q = σ̂ / exp(c), with c learned in a Lagrangian game."""

import math

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.policies.base import PlanningContext
from rcps_ops.core.heuristics.policies.cocob import Cocob
from rcps_ops.core.proof.bounds.plan import SamplingPlan

_FLOOR_SHARE = 0.5
"""Of the budget, spread over all events. The floor caps the bet, so a low one wastes labels."""
_MAX_Q_SCALE = 64.0
"""q stays under this many times σ̂ × budget, in case the sample has missed the uncertain events."""
_ROUNDS = 128
_TOLERANCE = 0.005


def paper_plan(context: PlanningContext) -> SamplingPlan:
    """One floor for every event, and σ̂ taken at the next threshold to be certified."""
    floor = _FLOOR_SHARE * context.spendable
    return SamplingPlan(
        window_start=0,
        target_index=max(context.served_index - 1, 0),
        q_min_in_window=floor,
        q_min=floor,
    )


class Normaliser:
    """Plays max over c, min over ν, of −c − ν·(E q − B).

    c steps by COCOB. ν plays its best response, regularised toward 1/B, where the game comes to
    rest: ν = E q / B². The unregularised response jumps between 0 and ∞, and c would never settle.
    c is measured against the budget, so that it need not be learned again when that changes.
    """

    def __init__(self) -> None:
        self._log_normaliser = -1.0
        self._q_scale = 0.0

    def play(self, budget: float, sigma_hat: Floats, floors: Floats, shares: Floats) -> None:
        """Play on a sample of events, each of which stands for its share of the stream."""

        def spending(q_scale: float) -> float:
            return float(shares @ np.clip(q_scale * sigma_hat, floors, 1))

        # With too little to spend on there is no rest point, and c would run off.
        self._q_scale = _MAX_Q_SCALE * budget
        if spending(self._q_scale) <= budget:
            return
        # The rest point moves with the threshold, so each block's bettor starts where the last
        # one ended, with no reward.
        player = Cocob(np.array([self._log_normaliser]), alpha=4)
        for _ in range(_ROUNDS):
            self._log_normaliser = max(float(player.weights[0]), -math.log(_MAX_Q_SCALE))
            self._q_scale = budget / math.exp(self._log_normaliser)
            spent = spending(self._q_scale)
            if abs(spent / budget - 1) <= _TOLERANCE:
                return
            multiplier = spent / budget**2
            player.step(np.array([max(1 - multiplier * spent, -1.0)]))

    def probabilities(self, sigma_hat: Floats) -> Floats:
        return self._q_scale * sigma_hat

    def snapshot(self) -> list[float]:
        return [self._log_normaliser, float(self._q_scale)]

    def restore(self, state: list[float]) -> None:
        self._log_normaliser, self._q_scale = state
