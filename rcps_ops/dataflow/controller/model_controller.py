"""One version of one model, in messages: events and labels in, requests and thresholds out."""

import hashlib
import logging
from dataclasses import asdict, astuple, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Floats, Keys
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.answer_bias import explain
from rcps_ops.core.certify import CertifyingGeneration
from rcps_ops.core.controller import RiskController, ThresholdKey
from rcps_ops.core.group import ControllerGroup
from rcps_ops.core.sampling.randomization import KeyedUniform, text_keys
from rcps_ops.core.sampling.rate_limit import LabelRate, LabelRateLimiter
from rcps_ops.core.settlement import Settled
from rcps_ops.core.summary import band_of, progress_of
from rcps_ops.dataflow.controller.class_count import ClassCount
from rcps_ops.dataflow.controller.commands import PinCommand
from rcps_ops.dataflow.controller.history import History
from rcps_ops.dataflow.controller.inputs import (
    CheckedEvents,
    EventBatch,
    ReceivedLabel,
    Reset,
    SourceRecord,
)
from rcps_ops.dataflow.controller.parked_labels import ParkedLabels
from rcps_ops.dataflow.controller.recorder import Arrival, Recorder
from rcps_ops.dataflow.controller.report import Counters, ModelReport
from rcps_ops.dataflow.controller.updates import UpdateWriter
from rcps_ops.dataflow.controller.version_share import VersionShare
from rcps_ops.dataflow.decode.columns import paddable_spans
from rcps_ops.errors import ConfigError, InvalidRowsError
from rcps_ops.io.serialization.topic_reader import one_reason
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate, split_key
from rcps_ops.messages.record import Entry
from rcps_ops.messages.titles import title

log = logging.getLogger(__name__)

_CONTRADICTION = "this event already has a different label, and the first one stands"
_VOIDED = "A change of the configuration voided the evidence."


class SharedRequest(NamedTuple):
    """A request that another version of the model may already have made."""

    request: LabelRequest


Output = LabelRequest | ThresholdUpdate | DeadLetter | Entry
ControllerOutput = Output | SharedRequest


def request_id(key: str, event_id: str) -> str:
    return hashlib.blake2b(f"{len(key)}:{key}{event_id}".encode(), digest_size=16).hexdigest()


class ModelController:
    """A model's risk controllers, with its budget, its early labels and what it has published.

    It has no clock and does no I/O: the caller gives the time, and sends what it returns.
    """

    def __init__(
        self,
        key: str,
        model: ModelConfig,
        limits: Limits,
        state: dict[str, Any] | None = None,
        *,
        keeps_record: bool = False,
    ) -> None:
        self.key = key
        self._model = model
        self._limits = limits
        self._name, self._version = split_key(key)
        self.group = ControllerGroup(
            model.thresholds_of(self._version),
            model.settings(limits.remembered_ids),
            model.budget,
            model.horizon_length,
            seed=f"{model.seed}/{self._name}",
            is_checkpointed=True,
            retired_thresholds=len(model.thresholds.keys() & model.retired.thresholds),
            retired_segments=set(model.retired.segments),
        )
        state = state or {}
        self._counters = Counters(**state.get("tally", {}))
        self._parked = ParkedLabels(limits.max_parked_labels, state.get("parked"))
        self._rate_limiter = LabelRateLimiter(*state.get("pacer", ()))
        self._version_share = VersionShare(*state.get("version_share", ()))
        self._class_count = ClassCount(state.get("width", 0), state.get("width_votes"))
        self._histories = {name: History(rows) for name, rows in state.get("history", ())}
        self._warnings: set[str] = set()
        # A state of format 1 drew by version, and goes on so until its generation ends.
        self._own_draws_generation: int = state.get("own_draws_generation", 0)
        self.voided: list[RiskController] = []
        """The controllers whose stored evidence a change of the configuration has voided."""
        self.retargeted: list[RiskController] = []
        """The controllers that go on tracking from their stored labels, toward a new target."""
        if state:
            self._restore(state["calibrator"])
        self.updates = UpdateWriter(key, model, self.group, state)
        self.updates.causes |= {each.key: _VOIDED for each in self.voided}
        self.updates.causes |= {each.key: "The target was changed." for each in self.retargeted}
        self._arrival = Arrival()
        self._recorders: dict[ThresholdKey, Recorder] = {}
        if keeps_record:
            self.group.observer_of = self._recorder_of
            for stored in state.get("record", ()):
                if own := self.group.controllers.get(ThresholdKey(*stored["key"])):
                    self._recorder_of(own, stored["state"])
        if "used" in state:
            # Formats 1 and 2 kept the keys and digests of the used labels here.
            self.group.settlement.adopt_digests(*state["used"])
        self._alarms = sum(each.alarms for each in self.group)
        self._seed = ""

    def _restore(self, state: dict[str, Any]) -> None:
        if state["format"] == 1:
            self._own_draws_generation = state["generation"]
        for controller in self.group.restore(state):
            counts = controller.current.counts
            if counts.events or counts.warm_start_labels:
                self.retargeted.append(controller)
            else:
                self.voided.append(controller)
                self._histories.pop(controller.key.name, None)
                self._class_count = ClassCount()

    def _recorder_of(
        self, controller: RiskController, state: dict[str, Any] | None = None
    ) -> Recorder:
        if controller.key not in self._recorders:
            settings = self.group.settings
            recorder = Recorder(self.key, controller, settings, self._arrival, state)
            self._recorders[controller.key] = recorder
        return self._recorders[controller.key]

    @property
    def shares_labels(self) -> bool:
        """Whether this version has its draws and labels in common with the model's others."""
        keeps_own = next(iter(self.group)).generation == self._own_draws_generation
        return self._model.share_labels and not keeps_own

    @property
    def _is_warm_started(self) -> bool:
        return any(each.current.counts.warm_start_labels for each in self.group)

    @property
    def _is_monitoring(self) -> bool:
        return self._model.monitor_budget is not None and all(
            isinstance(each.current, CertifyingGeneration) and each.current.converged
            for each in self.group
        )

    def on_events(self, events: CheckedEvents, now: float) -> list[ControllerOutput]:
        batch, outputs = events.batch, list[ControllerOutput]()
        if self.group.risk.fixed_width:
            batch, refusals = self._class_count.screen(events, self._limits.max_payload_bytes)
            outputs += refusals
        if not len(batch.ids):
            return outputs
        self._counters.events += len(batch.ids)
        self._counters.last_event_at = now
        self.group.note_first_scores(batch.readable)
        outputs += self.emit_thresholds(now)
        if batch.items.dtype == object:
            # Lists of very different lengths would take too much memory if padded together.
            rows = np.arange(len(batch.ids))
            parts = [batch.take(rows[span]) for span in paddable_spans(batch.items)]
        else:
            parts = [batch]
        for part in parts:
            outputs += self._sample(part, now)
            self._warn_of_inputs(part)
        return outputs + self.on_labels(self._parked.pop_for(batch.ids), now)

    @property
    def _budget(self) -> float | LabelRate:
        budget = self._model.budget
        if self._model.monitor_budget is not None and self._is_monitoring:
            budget = self._model.monitor_budget
        return self.group.settings.effective_budget(budget)

    def _share_to_sample(
        self, events: int, now: float, timestamps: Floats | None
    ) -> tuple[float, float]:
        """The budget for these events as a share, and the part of it that this version spends."""
        budget = self._budget
        scale = self._version_share.scale if self._model.publish_requests else 1.0
        if isinstance(budget, LabelRate):
            rate = LabelRate(scale * budget.labels, budget.seconds)
            return self._rate_limiter.grant(rate, events, now, timestamps), 1.0
        return budget, scale

    def _sample(self, batch: EventBatch, now: float) -> list[ControllerOutput]:
        model, count = self._model, len(batch.ids)
        seed = f"{model.seed}/{self._name if self.shares_labels else self.key}"
        if seed != self._seed:
            self._seed, self.group.uniform = seed, KeyedUniform(seed)
        timestamps = batch.timestamps
        if timestamps is not None:
            timestamps = np.where(timestamps > 0, timestamps, now)
        share, scale = self._share_to_sample(count, now, timestamps)
        self._arrival.ids = batch.ids
        self._arrival.now = now
        rows, chances = self.group.observe(
            batch.readable,
            batch.keys,
            share,
            features=None if model.predictor is None else batch.features.tolist(),
            segments=None if batch.segments is None else batch.segments.tolist(),
            served=batch.served_thresholds,
            timestamps=timestamps,
            weights=batch.weights,
            reviewed=batch.reviewed,
            deadline=now + model.label_timeout,
            scale=scale,
        )
        # In track the share is also the events' weight, which chance should not move.
        if isinstance(self._budget, LabelRate) and model.mode == "certify":
            self._rate_limiter.correct(len(rows) - share * count)
        if not len(rows):
            return []
        self._counters.requests += len(rows)
        self._counters.first_request_at = self._counters.first_request_at or now
        self._warn_if_paused()
        if not model.publish_requests:
            return []
        common: dict[str, Any] = {
            "model": self._name,
            "model_version": self._version,
            "deadline": datetime.fromtimestamp(now + model.label_timeout, UTC),
            "requested_at": datetime.fromtimestamp(max(now, self.updates.withdrawn_before), UTC),
        }
        requests = [
            LabelRequest(
                event_id=batch.ids[row],
                request_id=request_id(self.key, batch.ids[row]),
                probability=chance,
                payload=batch.payloads[row],
                segment=None if batch.segments is None else batch.segments[row],
                **common,
            )
            for row, chance in zip(rows.tolist(), chances.tolist(), strict=True)
        ]
        is_shared = self._version is not None and self.shares_labels
        return [*(map(SharedRequest, requests) if is_shared else requests)]

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings.add(topic)
            log.warning("%s: %s", self.key, message)

    def _warn_of_inputs(self, batch: EventBatch) -> None:
        group, limit = self.group, self._model.max_segments
        may_differ = "warm_start" not in self._warnings and self._is_warm_started
        if may_differ and group.monitor.differs_from_sample:
            self._warn_once(
                "warm_start",
                "live scores plainly differ from those of the warm start, so its evidence may "
                "not hold. Check the file, and run `rcps-ops reset` to start without it.",
            )
        if "segments" in self._warnings or batch.segments is None:
            return
        if group.is_at_max_segments and set(batch.segments) - group.segments - {None}:
            self._warn_once(
                "segments",
                f"new segments get no threshold of their own, as there are {limit} (max_segments).",
            )

    def _warn_if_paused(self) -> None:
        limit = self._model.max_pending
        if self.group.is_paused:
            self._warn_once(
                "paused",
                f"sampling is paused, as {limit} requests are unanswered (max_pending). "
                "It resumes when labels arrive or requests time out.",
            )
        elif max(each.current.pending.unanswered for each in self.group) <= limit // 2:
            self._warnings.discard("paused")

    def on_labels(self, labels: list[ReceivedLabel], now: float) -> list[ControllerOutput]:
        if not self.shares_labels:
            labels = [each for each in labels if not each.is_shared]
        refused: list[tuple[ReceivedLabel, str]] = []
        while labels:
            keys = text_keys([each.event_id for each in labels])
            try:
                settled = self.group.settle(keys, [each.label for each in labels])
            except InvalidRowsError as error:
                # The request stays open, so a usable label can still answer it.
                refused += [(labels[row], reason) for row, reason in error.reasons.items()]
                labels = [each for row, each in enumerate(labels) if row not in error.reasons]
                continue
            self._count_labels(labels, settled, now)
            self._set_aside(labels, keys, settled)
            contradictions = np.flatnonzero(settled.is_contradiction).tolist()
            refused += [(labels[row], _CONTRADICTION) for row in contradictions]
            break
        return [*self._dead_letters(refused)]

    def _count_labels(self, labels: list[ReceivedLabel], settled: Settled, now: float) -> None:
        counters = self._counters
        given = self.group.risk.standard_labels([each.label for each in labels])
        is_null = np.fromiter((label is None for label in given), np.bool_, len(labels))
        is_new = settled.is_awaited & ~is_null & ~settled.is_correction
        is_paid = is_new & ~settled.is_reviewed
        given_up = int(np.count_nonzero(settled.is_awaited & is_null & ~settled.is_correction))
        paid = int(np.count_nonzero(is_paid))
        counters.labels += paid
        counters.given_up += given_up
        counters.late_labels += int(np.count_nonzero(is_paid & settled.is_late))
        counters.reviewed_labels += int(np.count_nonzero(is_new)) - paid
        counters.corrections += int(np.count_nonzero(settled.is_correction & ~is_null))
        if is_new.any():
            counters.last_label_at = now
        self._version_share.add(own=paid + given_up, others_only=0)

    def _dead_letters(self, refused: list[tuple[ReceivedLabel, str]]) -> list[DeadLetter]:
        """One for each record, however many of its labels are refused."""
        reasons: dict[int, tuple[SourceRecord, list[str]]] = {}
        for label, reason in refused:
            # The version that the label names reports it, so that it is dead-lettered once.
            if not label.is_shared:
                reasons.setdefault(id(label.origin), (label.origin, []))[1].append(reason)
        room = self._limits.max_payload_bytes
        return [origin.refused(one_reason(own), room) for origin, own in reasons.values()]

    def _set_aside(self, labels: list[ReceivedLabel], keys: Keys, settled: Settled) -> None:
        """Count the labels that answer no request, and park those whose event has not come."""
        counters = self._counters
        rows = np.flatnonzero(~settled.is_awaited & ~settled.is_contradiction)
        were_seen = self.group.seen.holds(keys[rows]).tolist()
        for row, was_seen in zip(rows.tolist(), were_seen, strict=True):
            label = labels[row]
            if settled.is_repeat[row]:
                counters.repeated_labels += not label.is_shared
            elif was_seen:
                counters.unawaited_labels += not label.is_shared
                self._version_share.add(own=0, others_only=label.is_shared)
            else:
                counters.evicted_labels += self._parked.park(label)

    def expire(self, time: float) -> None:
        silent = self.group.expire(time)
        if self._model.missing_labels != "negative":
            self._counters.timed_out += silent

    def reset(self, reset: Reset) -> None:
        def is_meant(each: RiskController) -> bool:
            return (self.updates.key_of(each), each.generation) == (reset.key, reset.generation)

        if meant := next(filter(is_meant, self.group), None):
            self.group.reset(is_meant)
            self._class_count = ClassCount()
            subject = title(self.key, *meant.key)
            log.warning("%s: reset. Starting generation %d.", subject, meant.generation)
            self.updates.causes[meant.key] = "An operator reset it."

    def pin(self, command: PinCommand, now: float) -> None:
        """The next checkpoint puts it into effect."""
        for controller in self.group:
            if self.updates.key_of(controller) == command.key:
                try:
                    controller.pin(command.pin_at(now))
                except ConfigError as error:
                    log.warning("%s: ignoring a pin: %s.", title(self.key, *controller.key), error)

    @property
    def has_rows_to_record(self) -> bool:
        return any(recorder.rows for recorder in self._recorders.values())

    def emit_record(self, now: float, *, is_due: bool) -> list[Entry]:
        """Call it before the first events too, which may be counted under other settings."""
        ready = (each for each in self._recorders.values() if is_due or each.cannot_wait)
        return [entry for recorder in ready for entry in recorder.take_entries(now)]

    def emit_thresholds(self, now: float) -> list[ThresholdUpdate]:
        """The thresholds that have changed. The first waits for an event or a warm start."""
        if (alarms := sum(each.alarms for each in self.group)) > self._alarms:
            self._alarms = alarms
            log.warning("%s: drift alarm: the served risk is above the target.", self.key)
        self.group.release_pins(now)
        bias = self.group.answer_bias
        if bias:
            self._warn_once("answers", f"the threshold has stopped relaxing. {explain(bias)}")
        has_started = self._counters.events or self.updates.has_published or self._is_warm_started
        updates = self.updates.changes(now) if has_started else []
        if self.group.observer_of:
            for update in updates:
                controller = self.group.controllers[ThresholdKey(update.name, update.segment)]
                self._recorder_of(controller).note_published(update.threshold)
        return updates

    def reports(self, now: float) -> list[ModelReport]:
        """One for each threshold, the model's own first. It also adds to their histories."""
        group, counters, reports = self.group, replace(self._counters), []
        is_paused = group.is_paused
        is_monitoring = self._is_monitoring
        for controller in group:
            current, progress = controller.current, progress_of(group, controller)
            update, (name, segment) = self.updates.update(controller, now), controller.key
            history = None
            if segment is None and counters.events:
                history = self._histories.setdefault(name, History()).add(
                    now, update, progress, counters
                )
            is_certifying = isinstance(current, CertifyingGeneration)
            reports.append(
                ModelReport(
                    update=update,
                    risk=controller.risk,
                    progress=progress,
                    feasibility=current.feasibility if is_certifying else None,  # type: ignore[attr-defined]
                    band=band_of(group, segment) if name is not None else None,
                    counters=counters,
                    parked_labels=len(self._parked),
                    paused=is_paused,
                    monitoring=is_monitoring,
                    history=history,
                    changes=self.updates.recent.get(controller.key, ()),
                )
            )
        return reports

    def snapshot(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "calibrator": self.group.snapshot(),
            "tally": asdict(self._counters),
            "parked": self._parked.snapshot(),
            "pacer": self._rate_limiter.snapshot(),
            "version_share": astuple(self._version_share),
            "width": self._class_count.count,
            "width_votes": self._class_count.votes,
            "history": [[name, history.rows] for name, history in self._histories.items()],
            **self.updates.snapshot(),
            "record": [
                {"key": list(key), "state": recorder.snapshot()}
                for key, recorder in self._recorders.items()
            ],
            "own_draws_generation": self._own_draws_generation,
        }
