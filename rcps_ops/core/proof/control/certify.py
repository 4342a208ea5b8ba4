"""The mode `certify`: publish only thresholds whose risk is proven to be at most the target."""

import sys
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.heuristics.boundary import BoundaryEstimate, estimate_lowest_boundary, z_score
from rcps_ops.core.heuristics.feasibility import Feasibility, assess_feasibility
from rcps_ops.core.heuristics.wilson import wilson_interval
from rcps_ops.core.proof.bounds.drift import DriftDetector
from rcps_ops.core.proof.bounds.fixed_sample import FIXED_SAMPLE_SHARE, p_values
from rcps_ops.core.proof.bounds.fixed_sequence import FixedSequenceTests
from rcps_ops.core.proof.bounds.prefix_sums import PrefixSums
from rcps_ops.core.proof.bounds.records import RequestRecords, Served
from rcps_ops.core.proof.bounds.wealth import Increments, add_unsampled
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.restraint import Hold
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.settings import Settings

_MEMORY_REQUESTS = 1000  # of the estimate of the recent risk
_AGE_OF_REVIEWED = 0.02  # in requests; free labels are many, and tell of few scores
_CONCLUSIVE_Z_SCORE = 3.0
_CONVERGED_SLACK = 0.1
"""The share of the target that may stay unused when more labels count as hardly helping."""
_FEWEST_LABELS_TO_JUDGE = 50


class CertifyingGeneration(Generation):
    """Tests each threshold with an e-process, from the safe end downward.

    An *interim* threshold, the user's own, is served uncertified until a certified one is as
    useful, or the labels show that its risk is above the target.
    """

    def __init__(
        self,
        risk: Risk,
        settings: Settings,
        alpha: float,
        interim: float | None,
        *,
        is_checkpointed: bool,
    ) -> None:
        super().__init__(risk, settings, alpha)
        self.sums = PrefixSums(risk)
        self.tests = FixedSequenceTests(risk)
        self.detector = DriftDetector(risk)
        self.converged = False
        self.interim = interim
        safe_end = risk.safe_index, risk.safe_index
        self._interim_indices = safe_end if interim is None else locate_one(risk, interim)
        self._interim_is_over = self._has_fixed_sample_test = self._is_just_restored = False
        self._checkpointed_events = 0 if is_checkpointed else sys.maxsize
        self._total_scale = 0.0  # Σs in the window

    @property
    def threshold(self) -> float:
        certified = float(self.risk.thresholds[self.tests.certified])
        return certified if self.interim is None else self.interim

    @property
    def served_indices(self) -> tuple[int, int]:
        certified = self.tests.certified
        return (certified, certified) if self.interim is None else self._interim_indices

    @property
    def is_certified(self) -> bool:
        return self.interim is None and self.tests.certified < self.risk.safe_index

    def block_room(self, budget: float, weight: float) -> int:
        served = self.served_index
        if self.sampler.needs_plan(budget, served):
            self.sums.end_block(self._checkpointed_events)
            boundary = estimate_lowest_boundary(
                self.sums, self.tests.certified, self.risk.test_starts
            )
            self.converged = self._has_converged(boundary)
            self.sampler.start_block(budget, served, boundary, self.counts.requests)
        return self.sampler.events_left

    def _has_converged(self, boundary: BoundaryEstimate) -> bool:
        certified = self.tests.certified
        if certified in (0, self.risk.safe_index):
            return certified == 0
        slack = _CONCLUSIVE_Z_SCORE * boundary.next_standard_error / self._total_scale
        little = _CONVERGED_SLACK * self.risk.target * self.denominator_share
        if slack > little and boundary.next_z_score >= -_CONCLUSIVE_Z_SCORE:
            return False
        # The evidence covers the whole generation. Recent labels may show that the stream has
        # since left room for the next threshold.
        errors, count = self.curve.counts()[:, certified - 1]
        highest = wilson_interval(errors, count)[1] if count > 0 else 1
        return bool(highest >= (1 - _CONVERGED_SLACK) * self.risk.target)

    def _judged_at(self, events: Batch, assumed: Served, actual: Served) -> Served:
        # The drift detector tests the threshold that is certified, whatever was served.
        return Served(self.served_index, self.served_index)

    def _add_events(
        self,
        breakpoints: Ints,
        r_hat: Floats,
        weights: Floats | None,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        plan = self.sampler.plan
        scales = plan.scales(self._offset_of_scale)
        records["s_below_window"], records["s_in_window"] = scales
        records["position"] = self.sums.events + sampled
        paid = np.count_nonzero(~records["is_reviewed"])
        ageing = (paid + _AGE_OF_REVIEWED * (len(sampled) - paid)) / _MEMORY_REQUESTS
        self.curve.add_events(breakpoints, weights, records, 1.0, ageing)
        on_safe_side = breakpoints <= served.index
        self.detector.observe(on_safe_side, weights, sampled, records["ordinal"], scales[1])
        if len(sampled) < len(breakpoints):
            rest = np.ones(len(breakpoints), np.bool_)
            rest[sampled] = False
            block = self.sums.blocks[-1].sums
            add_unsampled(
                block,
                self.risk,
                breakpoints[rest],
                r_hat[rest],
                plan.window_start,
                scales,
                None if weights is None else weights[rest],
            )
        if len(sampled):
            self.sums.open(records)
            self.detector.open(records)
        self.sums.events += len(breakpoints)
        self._total_scale += scales[1] * (len(breakpoints) if weights is None else weights.sum())

    @property
    def _offset_of_scale(self) -> float:
        """Step 2 has s = 1 / (1/f − θ). With weights it is f, as q falls with the weight."""
        return self.risk.target if self._settings.max_weight is None else 0.0

    def _add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None:
        outcome = Increments.labelled(self.risk, records, raw_losses)
        self.sums.close(records, outcome, was_open=was_open)
        self.detector.close(records, raw_losses.at(records["served_index"]), was_open=was_open)

    def _add_missing(self, records: RequestRecords, *, is_excluded: bool) -> None:
        if is_excluded:
            outcome = Increments.excluded(self.risk, records)
        else:
            outcome = Increments.worst_case(self.risk, records, is_open=False)
        self.sums.close(records, outcome, was_open=True)
        self.detector.close(records, None, was_open=True)

    def _undo_exclusion(self, records: RequestRecords) -> None:
        missing = Increments.worst_case(self.risk, records, is_open=False)
        excluded = Increments.excluded(self.risk, records)
        self.sums.replace(records, excluded, missing, was_open=False)

    def set_hold(self, hold: Hold | None) -> None:
        # A ratio need not fall toward the safe end, so a more cautious threshold may be untested.
        if (
            hold
            and hold.by is None
            and self.is_certified
            and not self.tests.covers(hold.indices[0])
        ):
            hold = hold._replace(by="limit")
        super().set_hold(hold)

    def check_for_drift(self) -> bool:
        is_alarm = False
        if self.detector.alarmed():
            is_alarm = self.is_certified and self._settings.on_drift != "off"
            self.detector = DriftDetector(self.risk, self.counts.requests)
            if self.interim is not None:
                self.end_interim()
        if (
            self.interim is not None
            and z_score(self.sums, self.served_index) < -_CONCLUSIVE_Z_SCORE
        ):
            self.end_interim()
        return is_alarm

    def advance(self) -> None:
        """Steps 6 and 8: test further, on the prefixes that a checkpoint holds."""
        prefixes = self.sums.prefixes_within(self._checkpointed_events)
        lowest = self.lowest_index

        def rejects(low: int, high: int, level: float) -> Bools:
            return self.sums.rejects(prefixes, low, high, level) & (np.arange(low, high) >= lowest)

        if prefixes:
            alpha = self._alpha * (1 - FIXED_SAMPLE_SHARE * self._has_fixed_sample_test)
            self.tests.advance(rejects, alpha)
        if self.tests.certified <= min(self._interim_indices[0], self.risk.safe_index - 1):
            self.end_interim()

    def adopt(self, threshold: float) -> bool:
        """Take up a threshold certified after the last checkpoint. False if it is off the grid."""
        indices = np.flatnonzero(self.risk.thresholds == threshold)
        if len(indices):
            self.tests.accept(int(indices[0]))
            self.end_interim()
            # The topic is compacted, so the thresholds on the way to this one are not known.
            self.history.widen_last(int(indices[0]))
        return bool(len(indices))

    def end_interim(self) -> None:
        self.interim = None
        self._interim_is_over = True

    @property
    def awaits_checkpoint(self) -> bool:
        return self._checkpointed_events < self.sums.events

    def on_snapshot(self) -> int:
        self.sums.end_block(self._checkpointed_events)
        return self.sums.events

    def on_checkpoint_complete(self, mark: int) -> None:
        if mark > self._checkpointed_events or self._is_just_restored:
            self._checkpointed_events = max(self._checkpointed_events, mark)
            self._is_just_restored = False
            self.advance()

    def warm_start(self, scores: Floats, raw_losses: StepFunctions, weights: Floats | None) -> None:
        records = self._add_sample(scores, raw_losses, weights)
        scale = 1 / (1 - self.risk.target)  # step 2, for q = 1
        records["s_below_window"] = records["s_in_window"] = scale
        Increments.labelled(self.risk, records, raw_losses).add_to(self.sums.blocks[-1].sums)
        self.sums.events += len(records)
        self._total_scale += records["weight"].sum() * scale

    def finish_warm_start(self, totals: Floats, *, is_weighted: bool) -> None:
        # α can be split only before the e-process has been tested with the whole of it.
        if not self.counts.events and not is_weighted:
            self._has_fixed_sample_test = True
            p = p_values(self.risk, *totals)
            self.tests.advance(
                lambda low, high, level: p[low:high] <= level, FIXED_SAMPLE_SHARE * self._alpha
            )
        if not self.counts.events:
            # No draw chose these rows, so a crash cannot give them a second try.
            self._checkpointed_events = max(self._checkpointed_events, self.sums.events)
        self.sums.end_block(self._checkpointed_events)
        self.advance()

    @property
    def feasibility(self) -> Feasibility | None:
        if self.counts.labels < _FEWEST_LABELS_TO_JUDGE and not self.counts.missing:
            return None
        return assess_feasibility(
            self.risk,
            self.sums,
            self.tests.certified,
            self.converged,
            self.sampler.recent,
            self.curve,
        )

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "frontiers": [
                frontier
                for frontier, start in zip(self.tests.frontiers, self.risk.test_starts, strict=True)
                if frontier <= start
            ],
            "converged": self.converged,
            "interim_is_over": self._interim_is_over,
            "has_fixed_sample_test": self._has_fixed_sample_test,
            "total_scale": float(self._total_scale),
            "sums": self.sums.snapshot(),
            "detector": self.detector.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        for frontier in state["frontiers"]:
            self.tests.accept(frontier)
        self.converged = state["converged"]
        self._total_scale = state["total_scale"]
        self._has_fixed_sample_test = state["has_fixed_sample_test"]
        # Format 1 served a fallback only until the first certified threshold.
        if state.get("interim_is_over", self.tests.certified < self.risk.safe_index):
            self.end_interim()
        self.sums.restore(state["sums"])
        self.detector.restore(state["detector"])
        self._is_just_restored = True
        self._checkpointed_events = max(self._checkpointed_events, self.sums.events)
