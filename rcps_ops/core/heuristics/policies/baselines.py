"""The paper's two baselines, which ignore the scores."""

from rcps_ops.core.heuristics.policies.base import PlanningContext, Policy
from rcps_ops.core.proof.bounds.plan import SamplingPlan


class Uniform(Policy):
    """Asks for each label with the same probability."""

    name = "uniform"

    def plan(self, context: PlanningContext) -> SamplingPlan:
        return SamplingPlan(
            window_start=0, target_index=0, q_min_in_window=context.budget, q_min=context.budget
        )


class LabelAll(Uniform):
    """Asks for every label, as its share is 1. Under a rate, it asks for as many as that allows."""

    name = "all"
