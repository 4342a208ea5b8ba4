"""Run a policy block by block, within its budget, and enforce step 2 of the proof on it."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.heuristics.boundary import BoundaryEstimate
from rcps_ops.core.heuristics.policies.base import PlanningContext, Policy, PolicyInputs
from rcps_ops.core.proof.bounds.plan import SamplingPlan

_RECENT_EVENTS = 2048  # enough to plan a budget to within a few percent
_FEWEST_BLOCK_LABELS = 24
_MOST_BLOCK_LABELS = 500
_MEMORY_EVENTS = 20_000  # of the mean weight, which a few heavy events must not sway
_WEIGHT_TOLERANCE = 2.0
_SMALLEST_MEAN = 1e-9
_MOST_FREE_BEFORE_FIRST = 3000  # labels; if they certify nothing, a wider window may
_FEWEST_FREE = 0.005  # of recent events; fewer could be chance


class Sampler:
    """Gives each event its r̂ and q. A block is a run of events that share one plan.

    An event's *cost* is its weight, or 0 if it is reviewed. The policy plans as if each event came
    with a chance equal to its cost, and its q is then multiplied by the event's weight.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.plan = SamplingPlan(window_start=0, target_index=0, q_min_in_window=1.0, q_min=1.0)
        self.events_left = self.requests_left = 0
        self.budget = 0.0
        self._overspend = 0.0  # requests beyond the budget so far
        self.recent = np.empty((2, 0), np.float32)
        """The breakpoints of the latest events, and the model's predictions of their raw loss."""
        self._recent_by_cost: Any = None  # the same, resampled; None while every cost is 1
        self._sums = np.zeros(3)  # of recent events, their weights and their costs
        self.typical_weight = 1.0
        """Near the mean weight. It seldom changes, so that tracking counts events about alike."""
        self._q_factor = 1.0
        self.held_index = policy.risk.safe_index
        """Of a threshold that is served in place of the mode's own, and must be measured too."""

    def needs_plan(self, budget: float, served_index: int) -> bool:
        """Whether the block is full, or the budget or the threshold has left its plan behind."""
        budget_holds = 0.8 * self.budget <= budget <= 1.25 * self.budget
        is_full = min(self.events_left, self.requests_left) <= 0
        return (
            is_full
            or not budget_holds
            or min(served_index, self.held_index) < self.plan.window_start
        )

    def start_block(
        self, budget: float, served_index: int, boundary: BoundaryEstimate, requests: int
    ) -> None:
        # Blocks grow with the history: early plans change fast, and late ones hardly at all.
        labels = min(max(requests / 8, _FEWEST_BLOCK_LABELS), _MOST_BLOCK_LABELS)
        repaying = float(np.clip(1 - self._overspend / (2 * labels), 0.5, 1))
        events, _, costs = self._sums.tolist()
        share = budget / max(costs / events, _SMALLEST_MEAN) if events else budget
        # What is left of the budget when the heaviest events are all sampled goes to the others.
        self._q_factor = max(share * repaying, 1.0) if budget < 1 else np.inf
        recent = self.recent if self._recent_by_cost is None else self._recent_by_cost
        # One pseudo-observation that matters at every threshold keeps the planned spending
        # above 0, where the recent events have none that does.
        breakpoints = np.append(recent[0].astype(np.intp), self.policy.risk.safe_index)
        model_r_hat = np.append(recent[1].astype(np.float64), 0.5)
        # The window must hold whatever is served, for labels to be able to refute it.
        served_index = min(served_index, self.held_index)
        free_start = self._start_of_free_labels(served_index, share, requests)
        boundary = replace(
            boundary,
            window_start=min(max(boundary.window_start, free_start), served_index),
            best_index=min(max(boundary.best_index, free_start), served_index),
            target_index=max(boundary.target_index, free_start),
        )
        share = min(share, 1.0)
        plan = self.plan = self.policy.plan(
            PlanningContext(
                share, share * repaying, served_index, boundary, breakpoints, model_r_hat
            )
        )
        has_floors = 0 < plan.q_min <= plan.q_min_in_window <= 1
        if not (has_floors and 0 <= plan.window_start <= served_index):
            raise ValueError(f"the policy {self.policy.name} made an impossible {plan}")
        self.budget = budget
        self.events_left = int(labels / budget)
        self.requests_left = int(1.25 * labels)  # cuts short a plan that has misjudged the events
        # Unspent labels carry over, up to one block's worth.
        self._overspend = float(np.clip(self._overspend, -labels, 2 * labels))

    def _start_of_free_labels(self, served_index: int, share: float, requests: int) -> int:
        """The index down to which reviewed events alone can decide, or 0 if they cannot.

        A window that ends there has a floor of 1 at no cost, so its bets are as large as can be.
        """
        if self._recent_by_cost is None or not self._recent_by_cost.size:
            return 0
        start = int(self._recent_by_cost[0].max())
        risk = self.policy.risk
        first_test = start
        if served_index == risk.safe_index and risk.counts_nothing_at_safe_end:
            # Nothing is certified yet, so one of the fixed tests has to start among those events.
            first_test = min((at for at in risk.test_starts if at >= start), default=served_index)
            if requests > _MOST_FREE_BEFORE_FIRST:
                return 0
        is_between = (first_test < self.recent[0]) & (self.recent[0] <= served_index)
        return start if is_between.mean() > max(share, _FEWEST_FREE) else 0

    def assess(self, events: PolicyInputs, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """Step 2: each event's r̂, clipped to [0, 1], and its q, raised to the plan's floor."""
        r_hat, q = self.policy.propose(events)
        # Unlike clip, fmax and fmin also replace NaN.
        r_hat = np.fmin(np.fmax(r_hat, 0), 1, dtype=np.float64)
        q = np.fmax(q, self.plan.floors(events.loss_ranges))
        if weights is not None:
            q = np.multiply(q * self._q_factor, weights, out=np.zeros(len(q)), where=weights > 0)
        return r_hat, np.fmin(q, 1)

    def record(
        self,
        events: PolicyInputs,
        counted: int,
        requested: int,
        weights: Floats | None = None,
        is_reviewed: Bools | None = None,
    ) -> None:
        """Note that the first `counted` of these events were taken, and `requested` paid for."""
        self.events_left -= counted
        self.requests_left -= requested
        self._overspend += requested - self.budget * counted
        if weights is None and is_reviewed is None and self._recent_by_cost is None:
            self.recent = _with_latest(self.recent, events, slice(counted))
            return
        costs = np.ones(counted) if weights is None else weights
        self.note_weights(costs, is_reviewed)
        earlier = self.recent if self._recent_by_cost is None else self._recent_by_cost
        _, mean_weight, mean_cost = self._sums / self._sums[0]
        rows = slice(counted) if weights is None else _resampled(weights, mean_weight)
        self.recent = _with_latest(self.recent, events, rows)
        if is_reviewed is not None:
            costs = costs * ~is_reviewed
        self._recent_by_cost = _with_latest(earlier, events, _resampled(costs, mean_cost))

    def remember_sample(self, events: PolicyInputs, weights: Floats | None) -> None:
        """Keep the rows of a warm start, for the first plans."""
        rows = slice(None) if weights is None else _resampled(weights, float(weights.mean()))
        self.recent = _with_latest(self.recent, events, rows)

    @property
    def knows_weights(self) -> bool:
        return bool(self._sums[0])

    def note_weights(self, weights: Floats, is_reviewed: Bools | None) -> None:
        total = weights.sum()
        cost = total if is_reviewed is None else weights @ ~is_reviewed
        is_first = not self.knows_weights
        self._sums *= np.exp(-len(weights) / _MEMORY_EVENTS)
        self._sums += np.array([len(weights), total, cost])
        mean = max(float(self._sums[1] / self._sums[0]), _SMALLEST_MEAN)
        if is_first or not 1 / _WEIGHT_TOLERANCE <= mean / self.typical_weight <= _WEIGHT_TOLERANCE:
            self.typical_weight = mean

    def snapshot(self) -> dict[str, Any]:
        return {
            "policy": self.policy.name,
            "learned": self.policy.snapshot(),
            "plan": list(astuple(self.plan)),
            "block": [self.events_left, self.requests_left, self.budget, self._overspend],
            "recent": self.recent.copy(),
            "recent_by_cost": self._recent_by_cost,
            "sums": self._sums.copy(),
            "typical_weight": self.typical_weight,
            "q_factor": self._q_factor,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.recent = state["recent"]
        self._recent_by_cost = state["recent_by_cost"]
        self._sums = state["sums"].copy()
        self.typical_weight = state["typical_weight"]
        self._q_factor = state["q_factor"]
        if state["policy"] == self.policy.name:
            self.policy.restore(state["learned"])
            self.plan = SamplingPlan(*state["plan"])
            self.events_left, self.requests_left, self.budget, self._overspend = state["block"]


def _with_latest(recent: Any, events: PolicyInputs, rows: Ints | slice) -> Any:
    columns = (events.breakpoints, events.model_r_hat)
    newest = np.array([column[rows][-_RECENT_EVENTS:] for column in columns], np.float32)
    return np.hstack([recent, newest])[:, -_RECENT_EVENTS:]


def _resampled(weights: Floats, mean: float) -> Ints:
    """Rows, each about weight / mean times (systematic resampling)."""
    totals = weights.cumsum()
    count = round(float(totals[-1]) / max(mean, _SMALLEST_MEAN))
    rows: Ints = totals.searchsorted((np.arange(count) + 0.5) * (totals[-1] / max(count, 1)))
    return rows
