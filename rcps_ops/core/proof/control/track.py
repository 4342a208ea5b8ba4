"""The mode `track`: hold the losses really served within the target plus an allowance."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.boundary import BoundaryEstimate
from rcps_ops.core.heuristics.steering import Steering
from rcps_ops.core.proof.bounds.records import RequestRecords, Served
from rcps_ops.core.proof.bounds.served_account import ServedAccount
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.restraint import Hold
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.settings import Settings

_RESUME_SHARE = 0.9  # of the cap; the gap keeps the threshold from flapping at the cap
_TIME_ROUNDING = 0.001  # seconds, on the wire
_FIRST_BLOCK_EVENTS = 500
_STAY = -1
"""A decision to keep the threshold that is being served."""


class TrackingGeneration(Generation):
    """Steers the threshold both ways, and serves the safe end while the debt is at its cap.

    The threshold moves in two steps. `on_snapshot` decides, and `on_checkpoint_complete` serves
    that decision. So only checkpointed events move it, and a restored state knows of every
    threshold that can have been published.
    """

    def __init__(
        self,
        risk: Risk,
        settings: Settings,
        alpha: float,
        allowance: Allowance,
        initial: float | None,
        *,
        is_checkpointed: bool,
    ) -> None:
        super().__init__(risk, settings, alpha)
        self.account = ServedAccount(risk, alpha, allowance.b)
        self._highest_cap = allowance.cap
        self._steering = Steering(risk.target, allowance)
        self.is_capped = False
        self._is_checkpointed = is_checkpointed
        self.label_weight = 0.0
        """w in the theorem: the share of a label that is budgeted for each event."""
        self.allowance_since_event = 0
        self._relief = 0.0  # debt that no longer counts toward the cap
        self._decision = _STAY
        self._has_changed = False  # since the last decision
        self._serve(float(risk.thresholds[-1]) if initial is None else initial)

    @property
    def threshold(self) -> float:
        return self._threshold

    @property
    def served_indices(self) -> tuple[int, int]:
        return self._indices

    def _serve(self, threshold: float) -> None:
        self._threshold = float(threshold)
        self._indices = locate_one(self.risk, threshold)

    def adopt(self, threshold: float, time: float) -> None:
        """Take up a threshold that was published after the last checkpoint, at this time."""
        if time >= self.history.last_time - _TIME_ROUNDING:
            self._serve(threshold)
            self.mark_published(time)

    @property
    def allowance(self) -> float:
        return self.account.allowance(self._highest_cap)

    @property
    def cap(self) -> float:
        """The debt at which the safe end is served. It is never above the allowance's cap."""
        return self._steering.cap

    @property
    def debt(self) -> float:
        """What counts toward the cap."""
        return max(self.account.debt.expected - self._relief, 0.0)

    @property
    def lowest_index(self) -> int:
        """Steering takes the answered requests for a sample of the open ones, so it asks more."""
        is_suspect = self._settings.has_exclusions and self.answers.may_lack_negatives
        return self.risk.safe_index if is_suspect else super().lowest_index

    def set_hold(self, hold: Hold | None) -> None:
        super().set_hold(hold)
        if self.is_suspended != self.account.is_suspended:
            self._restart_promise()

    def _restart_promise(self) -> None:
        """Step T4: losses that tracking did not choose are not held against it afterwards."""
        self.account.restart(None if self.is_suspended else self.counts.requests)
        self.allowance_since_event = self.counts.events
        self._steering.clear_balance()
        self._relief = 0.0
        self.is_capped = False
        self._has_changed = True

    def block_room(self, budget: float, weight: float) -> int:
        self.label_weight = weight
        served = self.served_index
        if self.sampler.needs_plan(budget, served):
            start = self._steering.plan_window(self.curve, served, budget)
            is_leaving_safe_end = served == self.risk.safe_index and self.curve.has_labels
            target = start if is_leaving_safe_end else served
            # Blocks stay shorter than the memory, so that the window follows the stream.
            requests = min(self.counts.requests, int(4 * self._steering.memory))
            boundary = BoundaryEstimate(start, start, target)
            self.sampler.start_block(budget, served, boundary, requests)
            if not self.counts.events:
                # This plan has seen no traffic. Its labels are thinly spread, and an error among
                # them would outweigh many later ones.
                self.sampler.events_left = min(self.sampler.events_left, _FIRST_BLOCK_EVENTS)
        return self.sampler.events_left

    def _judged_at(self, events: Batch, assumed: Served, actual: Served) -> Served:
        """Step T5. The overall threshold cannot answer for what a segment's threshold served."""
        if events.is_in_segment is not None:
            actual = Served(
                np.where(events.is_in_segment, assumed.index, actual.index),
                np.where(events.is_in_segment, assumed.neighbour, actual.neighbour),
                actual.w,
            )
        return actual._replace(w=actual.w * self.label_weight)

    def _raise_q(self, q: Floats, breakpoints: Ints, r_hat: Floats, served: Served) -> Floats:
        return np.maximum(q, self.account.lowest_q(breakpoints, r_hat, served))

    def _add_events(
        self,
        breakpoints: Ints,
        r_hat: Floats,
        weights: Floats | None,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        labels = self.label_weight * (len(breakpoints) if weights is None else float(weights.sum()))
        ageing = labels / self._steering.memory
        self.curve.add_events(breakpoints, weights, records, self.label_weight, ageing)
        self.account.add(breakpoints, r_hat, served, sampled, records)
        if self.is_capped and self.risk.counts_nothing_at_safe_end:
            # The debt of such a ratio cannot fall at the safe end. So it stops counting toward the
            # cap, as fast as a debt falls where every event counts. It stays in the allowance.
            self._relief += self.risk.target * labels
        self._has_changed = True

    def _add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None:
        self.account.close_labelled(records, raw_losses, was_missing=not was_open)
        if was_open:
            counts = self.counts
            labels_per_event = self.label_weight * self.sampler.typical_weight
            labels_per_request = labels_per_event * counts.events / counts.requests
            delays = labels_per_request * (counts.requests - records["ordinal"])
            self._steering.note_labels(records, delays)
        else:
            self.curve.add_labels(records, self._worst_raw_losses(records), sign=-1)
        self._has_changed = True

    def _estimate_with(
        self, records: RequestRecords, raw_losses: StepFunctions, sign: int = 1
    ) -> None:
        super()._estimate_with(records, raw_losses, sign)
        self._has_changed = True

    def _undo_exclusion(self, records: RequestRecords) -> None:
        self.account.undo_exclusion(records)
        self.curve.add_labels(records, self._worst_raw_losses(records))

    def _add_missing(self, records: RequestRecords, *, is_excluded: bool) -> None:
        if is_excluded:
            self.account.close_excluded(records)
        else:
            self.account.close_missing(records)
            # Steering has to foresee what missing labels are charged.
            self.curve.add_labels(records, self._worst_raw_losses(records))
        self._has_changed = True

    def _worst_raw_losses(self, records: RequestRecords) -> StepFunctions:
        levels = np.tile((self.risk.loss_slope > 0).astype(np.float64), (len(records), 1))
        return StepFunctions(records["breakpoint"][:, None], levels)

    def _forget(self, records: RequestRecords) -> None:
        self.account.debt.forget(records["ordinal"])

    def advance(self) -> None:
        if not self._is_checkpointed:
            self.on_checkpoint_complete(self.on_snapshot())

    def _decide(self) -> int:
        cap = self.cap
        self._relief = min(self._relief, max(self.account.debt.expected - cap / 2, 0.0))
        debt = self.debt
        aim = self._steering.update_aim(self.account.estimated_totals, debt)
        # Step T4: the cap.
        self.is_capped = debt >= cap * (_RESUME_SHARE if self.is_capped else 1)
        if self.is_capped:
            return self.risk.safe_index
        if not self.curve.has_labels:
            return self._decision
        served = self.served_index if self._decision == _STAY else self._decision
        window_start = self.sampler.plan.window_start
        index = self._steering.choose(self.curve.counts(), aim, served, window_start)
        index = max(index, min(self.lowest_index, served))
        return self._decision if index == served else index

    @property
    def awaits_checkpoint(self) -> bool:
        return self._has_changed or self._decision != _STAY

    def on_snapshot(self) -> int:
        if self._has_changed:
            self._decision = self._decide()
            self._has_changed = False
        return self._decision

    def on_checkpoint_complete(self, mark: int) -> None:
        if mark != _STAY:
            self._threshold = float(self.risk.thresholds[mark])
            self._indices = (mark, mark)
            if self._decision == mark:
                self._decision = _STAY

    def warm_start(self, scores: Floats, raw_losses: StepFunctions, weights: Floats | None) -> None:
        self._add_sample(scores, raw_losses, weights)

    def finish_warm_start(self, totals: Floats, *, is_weighted: bool) -> None:
        safe_index = self.risk.safe_index
        aim = self._steering.update_aim(self.account.estimated_totals, self.debt)
        index = self._steering.choose(totals, aim, safe_index, 0)
        self.curve.grow_older(self._steering.ageing_of_sample(float(totals[1, index])))
        if not self.counts.events and self.served_index == safe_index:
            self.on_checkpoint_complete(index)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "threshold": self._threshold,
            "decision": self._decision,
            "flags": [self.is_capped, self._has_changed],
            "steering": self._steering.snapshot(),
            "relief": self._relief,
            "account": self.account.snapshot(),
            "label_weight": self.label_weight,
            "allowance_since_event": self.allowance_since_event,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._serve(state["threshold"])
        self._decision = state["decision"]
        self._relief = state["relief"]
        self.is_capped, self._has_changed = state["flags"]
        self._steering.restore(state["steering"])
        self.account.restore(state["account"])
        self.label_weight = state["label_weight"]
        self.allowance_since_event = state["allowance_since_event"]

    def restore_for_new_target(self, state: dict[str, Any]) -> None:
        """Keep the threshold, the requests and the estimates. The promise starts anew."""
        b = self.account.b
        self.restore(state)
        self.account.b = b
        self._restart_promise()
        self.restart_figures()
