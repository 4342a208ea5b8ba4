"""One run of the method, from no evidence, with its own α."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Keys
from rcps_ops.core.diagnostics.risk_estimate import RunningRiskEstimate
from rcps_ops.core.eprocess import wealth
from rcps_ops.core.eprocess.drift import DriftDetector
from rcps_ops.core.eprocess.fixed_sequence import lowest_certified
from rcps_ops.core.eprocess.prefix_sums import PrefixSums
from rcps_ops.core.eprocess.records import REQUEST_RECORD, RequestRecords
from rcps_ops.core.pending import Pending
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.sampling.boundary import BoundaryEstimate, estimate_lowest_boundary
from rcps_ops.core.sampling.policies.base import Features, Policy, PolicyInputs, loss_ranges
from rcps_ops.core.sampling.sampler import Sampler

_CONVERGED_SLACK = 0.1
"""The share of the target that may stay unused when more labels count as hardly helping."""


class Generation:
    def __init__(
        self, risk: Risk, policy: Policy, confidence: float, checkpointed_events: int
    ) -> None:
        self._risk, self._confidence = risk, confidence
        self.checkpointed_events = checkpointed_events
        self.sampler = Sampler(policy)
        self.sums = PrefixSums(risk)
        self.pending = Pending()
        self.detector = DriftDetector(risk)
        self.risk_estimate = RunningRiskEstimate()
        self.certified = risk.safe_index
        self.converged = False
        self.requests = self.labels = self.missing = 0
        self._total_scale = 0.0

    def block_room(self, budget: float) -> int:
        """How many more events the current block takes. Starts a new one if it is time."""
        if self.sampler.needs_plan(budget, self.certified):
            self.sums.end_block(self.checkpointed_events)
            boundary = estimate_lowest_boundary(self.sums, self.certified, self._risk.test_starts)
            self.converged = self.converged or self._has_converged(boundary)
            self.sampler.start_block(budget, self.certified, boundary, self.requests)
        return self.sampler.events_left

    def _has_converged(self, boundary: BoundaryEstimate) -> bool:
        if self.certified == self._risk.safe_index:
            return False
        slack = 3 * boundary.next_standard_error / self._total_scale
        little = _CONVERGED_SLACK * self._risk.target * self.risk_estimate.denominator_share
        return self.certified == 0 or boundary.next_z_score < -3 or slack <= little

    def count(
        self, scores: Floats, keys: Keys, draws: Floats, features: Features, room: int
    ) -> tuple[int, Ints, RequestRecords]:
        """Count events, up to the one that makes `room` requests.

        Gives how many were counted, the places of the requested ones, and their tickets.
        """
        risk, plan = self._risk, self.sampler.plan
        breakpoints = risk.breakpoints(scores)
        model_r_hat = risk.estimate(scores, plan.target_index)
        events = PolicyInputs(
            breakpoints, model_r_hat, loss_ranges(risk, breakpoints, plan.window_start), features
        )
        predictions, probabilities = self.sampler.assess(events)
        room = min(room, self.sampler.requests_left)
        asked = np.flatnonzero(draws < probabilities)[:room]
        # Stopping just after a request depends on no later coin.
        counted = int(asked[-1]) + 1 if len(asked) == room else len(breakpoints)
        scales = plan.scales(risk.target)

        records = np.empty(len(asked), REQUEST_RECORD)
        records["key"], records["position"] = keys[asked], self.sums.events + asked
        records["ordinal"] = self.requests + np.arange(len(asked))
        records["breakpoint"], records["model_r_hat"] = breakpoints[asked], model_r_hat[asked]
        records["r_hat"], records["q"] = predictions[asked], probabilities[asked]
        records["s_below_window"], records["s_in_window"] = scales
        records["window_start"], records["target_index"] = plan.window_start, plan.target_index
        records["served_index"] = self.certified

        self.detector.observe(
            breakpoints[:counted] <= self.certified, asked, records["ordinal"], scales[1]
        )
        if len(asked) < counted:
            rest = np.ones(counted, np.bool_)
            rest[asked] = False
            diffs = self.sums.blocks[-1].diffs
            wealth.add_unsampled(
                diffs,
                risk,
                breakpoints[:counted][rest],
                predictions[:counted][rest],
                plan.window_start,
                scales,
            )
        if len(asked):
            self.sums.open(records)
            self.detector.open(records)
        self.sums.events += counted
        self.requests += len(asked)
        self._total_scale += counted * scales[1]
        self.sampler.record(events, counted, len(asked))
        return counted, asked, records

    def close(self, indices: Ints, raw_losses: StepFunctions | None) -> None:
        """Settle these pending requests with their misses or, without any, at the worst."""
        if not len(indices):
            return
        records = self.pending.records[indices]
        if raw_losses is None:
            self.sums.close(
                records, wealth.Increments.worst_case(self._risk, records, is_open=False)
            )
        else:
            self.sums.close(records, wealth.Increments.labelled(self._risk, records, raw_losses))
        served_misses = None if raw_losses is None else raw_losses.at(records["served_index"])
        self.detector.close(records, served_misses)
        self.risk_estimate.add(self._risk, records, served_misses)
        if raw_losses is None:
            self.missing += len(indices)
            return
        self.labels += len(indices)
        events = PolicyInputs(
            records["breakpoint"],
            records["model_r_hat"],
            loss_ranges(self._risk, records["breakpoint"], records["window_start"]),
            [self.pending.features[index] for index in indices.tolist()],
        )
        self.sampler.policy.learn(events, raw_losses.at(records["target_index"]), records["q"])

    def certify(self) -> None:
        self.certified = lowest_certified(
            self.sums, self._risk, self._confidence, self.certified, self.checkpointed_events
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "certified": self.certified,
            "converged": self.converged,
            "counts": [self.requests, self.labels, self.missing],
            "total_scale": self._total_scale,
            "sampler": self.sampler.snapshot(),
            "ledger": self.sums.snapshot(),
            "pending": self.pending.snapshot(),
            "detector": self.detector.snapshot(),
            "gauge": self.risk_estimate.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.certified, self.converged = state["certified"], state["converged"]
        self.requests, self.labels, self.missing = state["counts"]
        self._total_scale = state["total_scale"]
        self.sampler.restore(state["sampler"])
        self.sums.restore(state["ledger"])
        self.pending = Pending(state["pending"])
        self.detector.restore(state["detector"])
        self.risk_estimate = RunningRiskEstimate(*state["gauge"])
        self.checkpointed_events = max(self.checkpointed_events, self.sums.events)
