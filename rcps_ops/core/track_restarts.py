"""Tracking with weights, and with a promise that starts anew after a hold or a new target."""

from typing import Any

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core import track
from rcps_ops.core.eprocess.records import RequestRecords, Served
from rcps_ops.core.restraint import Hold
from rcps_ops.core.risks.base import StepFunctions


class TrackingGeneration(track.TrackingGeneration):
    allowance_since_event = 0

    @property
    def may_relax(self) -> bool:
        """Steering takes the answered requests for a sample of the open ones."""
        is_suspect = self._settings.has_exclusions and self.answers.may_lack_negatives
        return super().may_relax and not is_suspect

    def set_hold(self, hold: Hold | None) -> None:
        super().set_hold(hold)
        if self.is_suspended != self.account.is_suspended:
            self._restart_promise()

    def _restart_promise(self) -> None:
        self.account.restart(None if self.is_suspended else self.counts.requests)
        self.allowance_since_event = self.counts.events
        self._steering._state.balance = 0.0
        self._relief = 0.0
        self.is_capped = False
        self._has_changed = True

    def _add_events(  # type: ignore[override]
        self,
        breakpoints: Ints,
        r_hat: Floats,
        weights: Floats | None,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        labels = self.label_weight * (len(breakpoints) if weights is None else weights.sum())
        ageing = labels / self._steering.memory
        self.curve.add_events(breakpoints, weights, records, self.label_weight, ageing)
        self.account.add(breakpoints, r_hat, served, sampled, records)
        if self.is_capped and self.risk.denominator[1] == (0, 0):
            self._relief += self.risk.target * labels
        self._has_changed = True

    def _add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None:
        weight = self.label_weight
        self.label_weight *= self.sampler.typical_weight
        super()._add_labels(records, raw_losses, was_open=was_open)
        self.label_weight = weight

    def _estimate_with(
        self, records: RequestRecords, raw_losses: StepFunctions, sign: int = 1
    ) -> None:
        super()._estimate_with(records, raw_losses, sign)
        self._has_changed = True

    def _undo_exclusion(self, records: RequestRecords) -> None:
        self.account.undo_exclusion(records)
        self.curve.add_labels(records, self._worst_raw_losses(records))

    def warm_start(self, scores: Floats, raw_losses: StepFunctions, weights: Floats | None) -> None:  # type: ignore[override]
        self._add_sample(scores, raw_losses, weights)

    def finish_warm_start(self, totals: Floats, *, is_weighted: bool) -> None:  # type: ignore[override]
        super().finish_warm_start(totals)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"allowance_since_event": self.allowance_since_event}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.allowance_since_event = state["allowance_since_event"]

    def restore_for_new_target(self, state: dict[str, Any]) -> None:
        b = self.account.b
        self.restore(state)
        self.account.b = b
        self._restart_promise()
        self.restart_figures()
