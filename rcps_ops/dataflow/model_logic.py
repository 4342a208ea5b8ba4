"""Run one model's controller as a Bytewax stateful step."""

import logging
import math
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import chain, groupby
from typing import Any

from bytewax.operators import StatefulBatchLogic

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.controller import ThresholdKey
from rcps_ops.core.group import CheckpointMarks
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.controller.commands import PinCommand
from rcps_ops.dataflow.controller.inputs import CheckedEvents, LabelWatermark, Reset
from rcps_ops.dataflow.controller.model_controller import ControllerOutput, ModelController
from rcps_ops.dataflow.controller.reconcile import reconcile_with_published
from rcps_ops.dataflow.state.snapshots import Snapshot, pack, unpack
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.messages import split_key
from rcps_ops.messages.record import Entry
from rcps_ops.messages.titles import title

log = logging.getLogger(__name__)

_RECHECK_SECONDS = 0.25
# With many thresholds, each is reported only so often that reports take a few percent of a core.
_MANY_THRESHOLDS, _REPORTS_PER_SECOND = 100, 100


class ModelLogic(StatefulBatchLogic[tuple[str, Any], ControllerOutput, Snapshot | None]):
    """Gives a controller its clock, its checkpoints and its wake-ups.

    Only checkpointed events may move a threshold (step 8 of the proof), and Bytewax has no
    "checkpoint complete" callback. So completion is inferred:

    1. `snapshot` records marks of what the checkpoint covers.
    2. Bytewax reads no more input until that checkpoint is on disk.
    3. The next `on_batch` or `snapshot` therefore proves that it is on disk.
    4. The marks are then given to the controller. A timer does this for an idle model.
    """

    def __init__(
        self,
        models: Mapping[str, ModelConfig],
        host: OperatorContext,
        warm_starts: WarmStarts,
        snapshot: Snapshot | None,
    ) -> None:
        self._models, self._host, self._warm_starts = models, host, warm_starts
        self._controller: ModelController | None = None
        # A model that has left the configuration keeps its state, in case it returns.
        self._dormant = snapshot
        self._snapshotted: CheckpointMarks | None = None
        self._durable: CheckpointMarks | None = None
        self._has_changed = True  # since the last report
        self._report_due = 0.0
        self._record_due = time.time() + (host.record_seconds or 0)
        self._is_retired = False
        if snapshot:
            state = unpack(snapshot)
            self._open(state["key"], state)

    def _open(self, key: str, state: dict[str, Any] | None) -> None:
        name, version = split_key(key)
        model = find_model(self._models, name)
        if model is None:
            return
        self._dormant = None
        if model.retired.has_version(version):
            self._is_retired = True
            return
        host = self._host
        keeps_record = host.record_seconds is not None
        controller = ModelController(key, model, host.limits, state, keeps_record=keeps_record)
        self._controller = controller
        group = controller.group
        for voided in controller.voided:
            log.warning(
                "%s: the risk, target, confidence, grid, mode or missing_labels has changed, "
                "which voids the evidence. Starting generation %d.",
                title(key, *voided.key),
                voided.generation,
            )
        may_have_drifted = False
        for published in host.published_by_model.get(key, ()):
            group.admit(published.segment)
            own = group.controllers.get(ThresholdKey(published.name, published.segment))
            if own is None:
                continue
            is_older = host.state_is_new or published.emitted_at.timestamp() < host.state_created_at
            was_lost = is_older and not state
            if cause := reconcile_with_published(own, model, published, state_was_lost=was_lost):
                controller.updates.causes[own.key] = cause
            controller.updates.mark_published(published)
            may_have_drifted |= not state and published.generation > 1
        if state:
            self._durable = group.on_snapshot()
        if unused := self._warm_starts.apply(key, model, group, may_count=not may_have_drifted):
            log.warning("%s: %s", key, unused)
        if state:
            self._report(controller)

    def _report(self, controller: ModelController) -> None:
        self._has_changed, count = False, len(self._host.reports)
        if count > _MANY_THRESHOLDS:
            self._report_due = time.time() + count / _REPORTS_PER_SECOND
        for report in controller.reports(time.time()):
            self._host.reports[report.update.key] = report

    def _finish(self, outputs: list[ControllerOutput]) -> tuple[list[ControllerOutput], bool]:
        if self._controller:
            if self._durable:
                self._controller.group.on_checkpoint_complete(self._durable)
                self._durable = None
            outputs += self._controller.emit_thresholds(time.time())
        self._has_changed |= bool(outputs)
        outputs += self._emit_record()
        return outputs, self.DISCARD if self._is_retired else self.RETAIN

    def _emit_record(self) -> list[Entry]:
        if not self._controller or self._host.record_seconds is None:
            return []
        now = time.time()
        is_due = now >= self._record_due
        entries = self._controller.emit_record(now, is_due=is_due)
        if is_due and entries:
            self._record_due = now + self._host.record_seconds
        return entries

    def _note_checkpoint_is_durable(self) -> None:
        """Step 3: only `on_batch` and `snapshot` may call this."""
        if self._snapshotted is not None:
            self._durable = self._snapshotted
            self._snapshotted = None

    def on_batch(self, values: list[tuple[str, Any]]) -> tuple[list[ControllerOutput], bool]:
        if not self._controller and not self._dormant:
            self._open(values[0][0], None)
        if not (controller := self._controller):
            return self._finish([])
        self._note_checkpoint_is_durable()
        self._has_changed = True
        outputs, now = self._finish([])[0], time.time()
        # A call costs much the same whatever its size, so inputs of one kind are joined.
        for kind, inputs in groupby((value for _, value in values), type):
            if kind is CheckedEvents:
                outputs += controller.on_events(CheckedEvents.join(list(inputs)), now)
            elif kind is LabelWatermark:
                controller.expire(max(watermark.time for watermark in inputs))
            elif kind is Reset:
                for reset in inputs:
                    controller.reset(reset)
            elif kind is PinCommand:
                for command in inputs:
                    controller.pin(command, now)
            else:
                outputs += controller.on_labels(list(chain.from_iterable(inputs)), now)
        return self._finish(outputs)

    def on_notify(self) -> tuple[list[ControllerOutput], bool]:
        if self._controller and not self._host.reads_kafka:
            self._has_changed = True
            self._controller.expire(time.time())
        return self._finish([])

    def on_eof(self) -> tuple[list[ControllerOutput], bool]:
        if self._controller and not self._host.reads_kafka:
            # The input is finite, so there is no later chance to move the threshold.
            self._durable = self._controller.group.on_snapshot()
        self._record_due = 0.0
        return self._finish([])

    def notify_at(self) -> datetime | None:
        if not self._controller:
            return datetime.now(UTC) if self._is_retired else None
        group = self._controller.group
        due = math.inf if self._host.reads_kafka else group.next_deadline
        due = min(due, group.next_release)
        if self._durable:
            due = time.time()  # just restored
        elif group.awaits_checkpoint:
            due = min(due, time.time() + _RECHECK_SECONDS)
        if self._controller.has_rows_to_record:
            due = min(due, self._record_due)
        if self._has_changed and self._report_due > time.time():
            due = min(due, self._report_due)
        return None if due == math.inf else datetime.fromtimestamp(due, UTC)

    def snapshot(self) -> Snapshot | None:
        if not (controller := self._controller):
            return self._dormant
        self._note_checkpoint_is_durable()
        self._snapshotted = controller.group.on_snapshot()
        if self._has_changed and time.time() >= self._report_due:
            self._report(controller)
        return pack(controller.snapshot())
