"""One version of one model, in messages: events and labels in, requests and thresholds out."""

import hashlib
import logging
from dataclasses import asdict, astuple, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.heuristics.rate_limit import LabelRate, LabelRateLimiter
from rcps_ops.core.proof.control.certify import CertifyingGeneration
from rcps_ops.core.proof.control.controller import RiskController, ThresholdKey
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.sampling.randomization import KeyedUniform
from rcps_ops.core.reporting.summary import band_of, progress_of
from rcps_ops.dataflow.decode.columns import paddable_spans
from rcps_ops.dataflow.processor.class_count import ClassCount
from rcps_ops.dataflow.processor.commands import PinCommand
from rcps_ops.dataflow.processor.history import History
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, ReceivedLabel, Reset
from rcps_ops.dataflow.processor.label_intake import LabelIntake
from rcps_ops.dataflow.processor.model_warnings import ModelWarnings
from rcps_ops.dataflow.processor.reconcile import has_evidence
from rcps_ops.dataflow.processor.recorder import Arrival, Recorder
from rcps_ops.dataflow.processor.report import Counters, ModelReport
from rcps_ops.dataflow.processor.updates import UpdateWriter
from rcps_ops.dataflow.processor.version_share import VersionShare
from rcps_ops.errors import ConfigError
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate, split_key
from rcps_ops.messages.record import Entry
from rcps_ops.messages.titles import title

log = logging.getLogger(__name__)

_VOIDED = "A change of the configuration voided the evidence."
_RETARGETED = "The target was changed."


class SharedRequest(NamedTuple):
    """A request that another version of the model may already have made."""

    request: LabelRequest


Output = LabelRequest | ThresholdUpdate | DeadLetter | Entry
ProcessorOutput = Output | SharedRequest


def request_id(key: str, event_id: str) -> str:
    return hashlib.blake2b(f"{len(key)}:{key}{event_id}".encode(), digest_size=16).hexdigest()


class ModelProcessor:
    """A model's risk controllers, with its budget, its early labels and what it has published.

    It has no clock and does no I/O: the caller gives the time, and sends what it returns.

    Args:
        key: The model's name, followed by `@` and the version if it has one.
        model: The model's section of the configuration.
        limits: The service's limits on sizes and counts.
        state: What `snapshot` returned, to go on from there.
        keeps_record: Whether to gather the entries that `emit_record` returns.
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
        self._rate_limiter = LabelRateLimiter(*state.get("pacer", ()))
        self._version_share = VersionShare(*state.get("version_share", ()))
        self._labels = LabelIntake(
            self.group, limits, self._counters, self._version_share, state.get("parked")
        )
        self._class_count = ClassCount(state.get("width", 0), state.get("width_votes"))
        self._histories = {name: History(rows) for name, rows in state.get("history", ())}
        # In a state of format 1, each version drew its own random numbers to sample events.
        # The generation that was stored then goes on doing so until it ends.
        self._own_draws_generation: int = state.get("own_draws_generation", 0)
        self.voided: list[RiskController] = []
        """The controllers whose stored evidence a change of the configuration has voided."""
        self.retargeted: list[RiskController] = []
        """The controllers that go on tracking from their stored labels, toward a new target."""
        if state:
            self._restore(state["calibrator"])
        self.updates = UpdateWriter(key, model, self.group, state)
        self.updates.causes |= {each.key: _VOIDED for each in self.voided}
        self.updates.causes |= {each.key: _RETARGETED for each in self.retargeted}
        self._arrival = Arrival()
        self._recorders: dict[ThresholdKey, Recorder] = {}
        if keeps_record:
            self.group.observer_of = self._recorder_of
            for stored in state.get("record", ()):
                controller = self.group.controllers.get(ThresholdKey(*stored["key"]))
                if controller is not None:
                    self._recorder_of(controller, stored["state"])
        if "used" in state:
            # Formats 1 and 2 kept the keys and digests of the used labels here.
            self.group.settlement.adopt_digests(*state["used"])
        self._warnings = ModelWarnings(key, model, self.group)
        self._seed = ""

    def _restore(self, state: dict[str, Any]) -> None:
        if state["format"] == 1:
            self._own_draws_generation = state["generation"]
        reconfigured = self.group.restore(state)
        for controller in reconfigured:
            if has_evidence(controller):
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
        generation = next(iter(self.group)).generation
        return self._model.share_labels and generation != self._own_draws_generation

    @property
    def _is_warm_started(self) -> bool:
        return any(each.current.counts.warm_start_labels for each in self.group)

    @property
    def _is_monitoring(self) -> bool:
        """Whether every threshold has converged, so that `monitor_budget` takes over."""
        return self._model.monitor_budget is not None and all(
            isinstance(each.current, CertifyingGeneration) and each.current.converged
            for each in self.group
        )

    def on_events(self, events: CheckedEvents, now: float) -> list[ProcessorOutput]:
        """Count these events, and return the requests for those that are sampled."""
        batch = events.batch
        outputs: list[ProcessorOutput] = []
        if self.group.risk.fixed_width:
            batch, refusals = self._class_count.screen(events, self._limits.max_payload_bytes)
            outputs += refusals
        if not len(batch.ids):
            return outputs
        self._counters.events += len(batch.ids)
        self._counters.last_event_at = now
        if any(each.restraint.needs_scores for each in self.group):
            self.group.note_first_scores(batch.readable)
        # A model's first threshold goes out before its first events are counted.
        outputs += self.emit_thresholds(now)
        for part in _paddable_parts(batch):
            outputs += self._sample(part, now)
            if self._is_warm_started:
                self._warnings.check_warm_start()
            self._warnings.check_segments(part)
        early_labels = self._labels.parked.pop_for(batch.ids)
        outputs += self.on_labels(early_labels, now)
        return outputs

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

    def _choose_draws(self) -> None:
        """Versions that share labels draw the same number for an event, so they ask alike."""
        owner = self._name if self.shares_labels else self.key
        seed = f"{self._model.seed}/{owner}"
        if seed != self._seed:
            self._seed = seed
            self.group.uniform = KeyedUniform(seed)

    def _sample(self, batch: EventBatch, now: float) -> list[ProcessorOutput]:
        model = self._model
        count = len(batch.ids)
        self._choose_draws()
        timestamps = batch.timestamps
        if timestamps is not None:
            timestamps = np.where(timestamps > 0, timestamps, now)
        share, scale = self._share_to_sample(count, now, timestamps)
        self._arrival.ids = batch.ids
        self._arrival.now = now
        features = None
        if model.predictor is not None and batch.features is not None:
            features = batch.features.tolist()
        rows, chances = self.group.observe(
            batch.readable,
            batch.keys,
            share,
            features=features,
            segments=None if batch.segments is None else batch.segments.tolist(),
            served=batch.served_thresholds,
            timestamps=timestamps,
            weights=batch.weights,
            reviewed=batch.reviewed,
            deadline=now + model.label_timeout,
            scale=scale,
        )
        # Under a rate, later batches make up for requests beyond the number expected. Not so in
        # track, where the share also weights the events, and so must not depend on the draws.
        if isinstance(self._budget, LabelRate) and model.mode == "certify":
            self._rate_limiter.correct(len(rows) - share * count)
        if not len(rows):
            return []
        self._counters.requests += len(rows)
        self._counters.first_request_at = self._counters.first_request_at or now
        self._warnings.check_open_requests()
        if not model.publish_requests:
            return []
        requests = self._requests(batch, rows, chances, now)
        if self._version is not None and self.shares_labels:
            return [SharedRequest(request) for request in requests]
        return list(requests)

    def _requests(
        self, batch: EventBatch, rows: Ints, chances: Floats, now: float
    ) -> list[LabelRequest]:
        # A request that is dated before the last withdrawal would count as withdrawn.
        requested_at = max(now, self.updates.withdrawn_before)
        common: dict[str, Any] = {
            "model": self._name,
            "model_version": self._version,
            "deadline": datetime.fromtimestamp(now + self._model.label_timeout, UTC),
            "requested_at": datetime.fromtimestamp(requested_at, UTC),
        }
        return [
            LabelRequest(
                event_id=batch.ids[row],
                request_id=request_id(self.key, batch.ids[row]),
                probability=chance,
                payload=None if batch.payloads is None else batch.payloads[row],
                segment=None if batch.segments is None else batch.segments[row],
                **common,
            )
            for row, chance in zip(rows.tolist(), chances.tolist(), strict=True)
        ]

    def on_labels(self, labels: list[ReceivedLabel], now: float) -> list[ProcessorOutput]:
        """Settle the requests that these labels answer, and return any dead letters."""
        if not self.shares_labels:
            labels = [each for each in labels if not each.is_shared]
        return list(self._labels.take(labels, now))

    def expire(self, time: float) -> None:
        """End the wait for the requests whose deadline is before this Unix time."""
        unanswered = self.group.expire(time)
        # Under `negative`, no answer is an answer, so it is not reported as a timeout.
        if self._model.missing_labels != "negative":
            self._counters.timed_out += unanswered

    def reset(self, reset: Reset) -> None:
        """Begin a threshold's next generation, unless the one named has ended already."""
        controller = self._controller_of(reset.key)
        if controller is None or controller.generation != reset.generation:
            return
        self.group.reset(lambda each: each is controller)
        self._class_count = ClassCount()
        subject = title(self.key, *controller.key)
        log.warning("%s: reset. Starting generation %d.", subject, controller.generation)
        self.updates.causes[controller.key] = "An operator reset it."

    def pin(self, command: PinCommand, now: float) -> None:
        """Pin or release a threshold. The next checkpoint puts that into effect."""
        controller = self._controller_of(command.key)
        if controller is None:
            return
        try:
            controller.pin(command.pin_at(now))
        except ConfigError as error:
            log.warning("%s: ignoring a pin: %s.", title(self.key, *controller.key), error)

    def _controller_of(self, threshold_key: str) -> RiskController | None:
        """The controller whose threshold is published under this key."""
        for controller in self.group:
            if self.updates.key_of(controller) == threshold_key:
                return controller
        return None

    @property
    def has_rows_to_record(self) -> bool:
        return any(recorder.rows for recorder in self._recorders.values())

    def emit_record(self, now: float, *, is_due: bool) -> list[Entry]:
        """The record's entries: all if `is_due`, and otherwise only those that cannot wait.

        Call it before the first events too. Rows that were stored under other settings must not
        share an entry with new ones.
        """
        entries = []
        for recorder in self._recorders.values():
            if is_due or recorder.cannot_wait:
                entries += recorder.take_entries(now)
        return entries

    def emit_thresholds(self, now: float) -> list[ThresholdUpdate]:
        """The thresholds that have changed. The first waits for an event or a warm start."""
        self._warnings.check_alarms()
        self._warnings.check_answers()
        self.group.release_pins(now)
        has_started = self._counters.events or self.updates.has_published or self._is_warm_started
        if not has_started:
            return []
        updates = self.updates.changes(now)
        if self.group.observer_of:
            for update in updates:
                controller = self.group.controllers[ThresholdKey(update.name, update.segment)]
                self._recorder_of(controller).note_published(update.threshold)
        return updates

    def reports(self, now: float) -> list[ModelReport]:
        """One for each threshold, the model's own first. It also adds to their histories."""
        group = self.group
        counters = replace(self._counters)  # a copy, since other threads read the reports
        is_paused = group.is_paused
        is_monitoring = self._is_monitoring
        reports = []
        for controller in group:
            name, segment = controller.key
            progress = progress_of(group, controller)
            update = self.updates.update(controller, now, progress)
            history = None
            if segment is None and counters.events:
                own_history = self._histories.setdefault(name, History())
                history = own_history.add(now, update, progress, counters)
            feasibility = None
            if isinstance(controller.current, CertifyingGeneration):
                feasibility = controller.current.feasibility
            reports.append(
                ModelReport(
                    update=update,
                    risk=controller.risk,
                    progress=progress,
                    feasibility=feasibility,
                    band=band_of(group, segment) if name is not None else None,
                    counters=counters,
                    parked_labels=len(self._labels.parked),
                    paused=is_paused,
                    monitoring=is_monitoring,
                    history=history,
                    changes=self.updates.recent.get(controller.key, ()),
                )
            )
        return reports

    def snapshot(self) -> dict[str, Any]:
        """The state as plain data. Stored states have these keys, so none may be renamed."""
        return {
            "key": self.key,
            "calibrator": self.group.snapshot(),
            "tally": asdict(self._counters),
            "parked": self._labels.parked.snapshot(),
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


def _paddable_parts(batch: EventBatch) -> list[EventBatch]:
    """Split a batch of lists whose lengths differ too much to be padded together in memory."""
    if batch.items.dtype != object:
        return [batch]
    return [batch.take(span) for span in paddable_spans(batch.items)]
