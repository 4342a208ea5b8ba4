"""Run a policy block by block, within its budget, and make its proposals safe."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.sampling.boundary import Evidence
from rcps_ops.core.sampling.policies.base import Events, Outlook, Plan, Policy

_RECENT_EVENTS = 2048


class Sampler:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.plan = Plan(window=0, focus=0, floor=1.0, least=1.0)
        self.events_left = self.requests_left = 0
        self._budget = 0.0
        self._debt = 0.0
        self.recent = np.empty((2, 0), np.float32)
        """The edges and estimates of the latest events."""

    def needs_plan(self, budget: float, certified: int) -> bool:
        budget_holds = 0.8 * self._budget <= budget <= 1.25 * self._budget
        is_full = min(self.events_left, self.requests_left) <= 0
        return is_full or not budget_holds or certified < self.plan.window

    def start_block(self, budget: float, certified: int, evidence: Evidence, requests: int) -> None:
        # Blocks grow with the history: early plans change fast, and late ones hardly at all.
        labels = min(max(requests / 8, 24), 500)
        spendable = budget * float(np.clip(1 - self._debt / (2 * labels), 0.5, 1))
        edges, estimates = self.recent.astype(np.float64)
        self.plan = self.policy.plan(
            Outlook(
                budget, spendable, certified, evidence, requests, edges.astype(np.intp), estimates
            )
        )
        if not (0 < self.plan.least <= self.plan.floor <= 1 and 0 <= self.plan.window <= certified):
            raise ValueError(f"the policy {self.policy.name} made an impossible {self.plan}")
        self._budget, self.events_left = budget, int(labels / budget)
        self.requests_left = int(1.25 * labels)  # cuts short a plan that has misjudged the events
        # Thrift earns a little credit, never enough for a spree.
        self._debt = float(np.clip(self._debt, -labels, 2 * labels))

    def assess(self, events: Events) -> tuple[Floats, Floats]:
        """Each event's expected miss, and its probability of being asked."""
        predictions, wishes = self.policy.propose(events)
        # Unlike clip, fmax and fmin also replace NaN.
        return (
            np.fmin(np.fmax(predictions, 0), 1, dtype=np.float64),
            np.fmin(np.fmax(wishes, self.plan.floors(events.stakes)), 1),
        )

    def record(self, events: Events, counted: int, requested: int) -> None:
        """Note that the first `counted` of these events were taken."""
        self.events_left -= counted
        self.requests_left -= requested
        self._debt += requested - self._budget * counted
        last = slice(max(counted - _RECENT_EVENTS, 0), counted)
        newest = np.array([events.edges[last], events.estimates[last]], np.float32)
        self.recent = np.hstack([self.recent, newest])[:, -_RECENT_EVENTS:]

    def snapshot(self) -> dict[str, Any]:
        return {
            "policy": self.policy.name,
            "learned": self.policy.snapshot(),
            "plan": list(astuple(self.plan)),
            "block": [self.events_left, self.requests_left, self._budget, self._debt],
            "recent": self.recent.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.recent = state["recent"]
        if state["policy"] == self.policy.name:
            self.policy.restore(state["learned"])
            self.plan = Plan(*state["plan"])
            self.events_left, self.requests_left, self._budget, self._debt = state["block"]
