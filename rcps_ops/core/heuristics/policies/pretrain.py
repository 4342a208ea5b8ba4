"""The paper's `pretrain`: trust the model's own estimate of each event's loss and spread."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.policies.base import PlanningContext, Policy, PolicyInputs
from rcps_ops.core.heuristics.policies.normaliser import Normaliser, paper_plan
from rcps_ops.core.heuristics.policies.recalibration import bernoulli_sigma
from rcps_ops.core.proof.bounds.plan import SamplingPlan, loss_ranges
from rcps_ops.core.risks.base import Risk


class Pretrain(Policy):
    """Asks in proportion to the model's own σ̂ at the current threshold, above a floor."""

    name = "pretrain"

    def __init__(self, risk: Risk) -> None:
        super().__init__(risk)
        self._normaliser = Normaliser()
        self._target_index = 0

    def plan(self, context: PlanningContext) -> SamplingPlan:
        plan = paper_plan(context)
        self._target_index = plan.target_index
        sample, shares = self._sample(context)
        self._normaliser.play(
            context.spendable, self._assess(sample)[1], plan.floors(sample.loss_ranges), shares
        )
        return plan

    def propose(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        predictions, sigma_hat = self._assess(events)
        return predictions, self._normaliser.probabilities(sigma_hat)

    def _assess(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        predictions, raw_sigma_hat = self._predict(events)
        return predictions, loss_ranges(
            self.risk, events.breakpoints, self._target_index
        ) * raw_sigma_hat

    def _predict(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        """Each event's predicted raw loss, and the standard deviation about it."""
        return events.model_r_hat, bernoulli_sigma(np.clip(events.model_r_hat, 0, 1))

    def _sample(self, context: PlanningContext) -> tuple[PolicyInputs, Floats]:
        """Events like those to come, and the share of the stream that each stands for."""
        breakpoints = context.recent_breakpoints
        model_r_hat = context.recent_model_r_hat
        sample = PolicyInputs(
            breakpoints, model_r_hat, loss_ranges(self.risk, breakpoints, 0), None
        )
        return sample, np.full(len(breakpoints), 1 / len(breakpoints))

    def snapshot(self) -> dict[str, Any]:
        return {"normaliser": self._normaliser.snapshot(), "focus": self._target_index}

    def restore(self, state: dict[str, Any]) -> None:
        self._normaliser.restore(state["normaliser"])
        self._target_index = state["focus"]
