"""Run a policy block by block, within its budget, and enforce step 2 of the proof on it."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.sampling.boundary import BoundaryEstimate
from rcps_ops.core.sampling.policies.base import PlanningContext, Policy, PolicyInputs, SamplingPlan

_RECENT_EVENTS = 2048  # enough to plan a budget to within a few percent
_FEWEST_BLOCK_LABELS, _MOST_BLOCK_LABELS = 24, 500


class Sampler:
    """Gives each event its r̂ and q. A block is a run of events that share one plan."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.plan = SamplingPlan(window_start=0, target_index=0, q_min_in_window=1.0, q_min=1.0)
        self.events_left = self.requests_left = 0
        self.budget = 0.0
        self._overspend = 0.0  # requests beyond the budget so far
        self.recent = np.empty((2, 0), np.float32)
        """The breakpoints of the latest events, and the model's predictions of their raw loss."""

    def needs_plan(self, budget: float, served_index: int) -> bool:
        """Whether the block is full, or the budget or the threshold has left its plan behind."""
        budget_holds = 0.8 * self.budget <= budget <= 1.25 * self.budget
        is_full = min(self.events_left, self.requests_left) <= 0
        return is_full or not budget_holds or served_index < self.plan.window_start

    def start_block(
        self, budget: float, served_index: int, boundary: BoundaryEstimate, requests: int
    ) -> None:
        # Blocks grow with the history: early plans change fast, and late ones hardly at all.
        labels = min(max(requests / 8, _FEWEST_BLOCK_LABELS), _MOST_BLOCK_LABELS)
        spendable = budget * float(np.clip(1 - self._overspend / (2 * labels), 0.5, 1))
        # One pseudo-observation that matters at every threshold keeps the planned spending
        # above 0, where the recent events have none that does.
        breakpoints = np.append(self.recent[0].astype(np.intp), self.policy.risk.safe_index)
        model_r_hat = np.append(self.recent[1].astype(np.float64), 0.5)
        plan = self.plan = self.policy.plan(
            PlanningContext(budget, spendable, served_index, boundary, breakpoints, model_r_hat)
        )
        has_floors = 0 < plan.q_min <= plan.q_min_in_window <= 1
        if not (has_floors and 0 <= plan.window_start <= served_index):
            raise ValueError(f"the policy {self.policy.name} made an impossible {plan}")
        self.budget, self.events_left = budget, int(labels / budget)
        self.requests_left = int(1.25 * labels)  # cuts short a plan that has misjudged the events
        # Unspent labels carry over, up to one block's worth.
        self._overspend = float(np.clip(self._overspend, -labels, 2 * labels))

    def assess(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        """Step 2: each event's r̂, clipped to [0, 1], and its q, raised to the plan's floor."""
        r_hat, proposed_q = self.policy.propose(events)
        # Unlike clip, fmax and fmin also replace NaN.
        return (
            np.fmin(np.fmax(r_hat, 0), 1, dtype=np.float64),
            np.fmin(np.fmax(proposed_q, self.plan.floors(events.loss_ranges)), 1),
        )

    def record(self, events: PolicyInputs, counted: int, requested: int) -> None:
        """Note that the first `counted` of these events were taken, and `requested` sampled."""
        self.events_left -= counted
        self.requests_left -= requested
        self._overspend += requested - self.budget * counted
        self.remember(events, counted)

    def remember(self, events: PolicyInputs, counted: int) -> None:
        """Keep the latest of the first `counted` events, for the next plans."""
        last = slice(max(counted - _RECENT_EVENTS, 0), counted)
        newest = np.array([events.breakpoints[last], events.model_r_hat[last]], np.float32)
        self.recent = np.hstack([self.recent, newest])[:, -_RECENT_EVENTS:]

    def snapshot(self) -> dict[str, Any]:
        return {
            "policy": self.policy.name,
            "learned": self.policy.snapshot(),
            "plan": list(astuple(self.plan)),
            "block": [self.events_left, self.requests_left, self.budget, self._overspend],
            "recent": self.recent.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.recent = state["recent"]
        if state["policy"] == self.policy.name:
            self.policy.restore(state["learned"])
            self.plan = SamplingPlan(*state["plan"])
            self.events_left, self.requests_left, self.budget, self._overspend = state["block"]
