"""Run one model's processor as a Bytewax stateful step."""

import logging
import math
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import chain, groupby
from typing import Any

from bytewax.operators import StatefulBatchLogic

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.proof.control.group import CheckpointMarks
from rcps_ops.core.state.packing import Snapshot, pack, unpack
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.processor.commands import PinCommand
from rcps_ops.dataflow.processor.inputs import CheckedEvents, LabelWatermark, Reset
from rcps_ops.dataflow.processor.model_processor import ModelProcessor, ProcessorOutput
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.messages import ThresholdUpdate, split_key
from rcps_ops.messages.record import Entry
from rcps_ops.messages.titles import title

log = logging.getLogger(__name__)

_RECHECK_SECONDS = 0.25  # how often an idle model looks whether its checkpoint is on disk
# Beyond this many thresholds, reports are spaced out so that they take a few percent of a core.
_MANY_THRESHOLDS = 100
_REPORTS_PER_SECOND = 100


class ModelLogic(StatefulBatchLogic[tuple[str, Any], ProcessorOutput, Snapshot | None]):
    """Gives a processor its clock, its checkpoints and its wake-ups.

    Only events that are in a checkpoint on disk may move a threshold, as no crash can undo those
    (step 8 of the proof in docs/guarantee.md). Bytewax has no "checkpoint complete" callback, so
    completion is inferred:

    1. `snapshot` takes marks, which say how far each threshold's evidence had come.
    2. Bytewax reads no more input until that checkpoint is on disk.
    3. The next `on_batch` or `snapshot` therefore proves that it is on disk.
    4. The marks then go to the processor, which may move its thresholds up to them. For a model
       that gets no input, a timer does this.
    """

    def __init__(
        self,
        models: Mapping[str, ModelConfig],
        host: OperatorContext,
        warm_starts: WarmStarts,
        snapshot: Snapshot | None,
    ) -> None:
        self._models = models
        self._host = host
        self._warm_starts = warm_starts
        self._processor: ModelProcessor | None = None
        # A model that has left the configuration keeps its state, in case it returns.
        self._dormant = snapshot
        # The marks of a checkpoint that may not be on disk yet.
        self._snapshotted: CheckpointMarks | None = None
        # The marks of a checkpoint that is on disk, until the processor has been given them.
        self._durable: CheckpointMarks | None = None
        self._has_changed = True  # since the last report
        self._report_due = 0.0
        self._record_due = time.time() + (host.record_seconds or 0)
        self._is_retired = False
        if snapshot:
            state = unpack(snapshot)
            self._open(state["key"], state)

    def _open(self, key: str, state: dict[str, Any] | None) -> None:
        """Create the processor, unless the model is not configured or this version is retired."""
        name, version = split_key(key)
        model = find_model(self._models, name)
        if model is None:
            return
        self._dormant = None
        if model.retired.has_version(version):
            self._is_retired = True
            return
        keeps_record = self._host.record_seconds is not None
        processor = ModelProcessor(key, model, self._host.limits, state, keeps_record=keeps_record)
        self._processor = processor
        for voided in processor.voided:
            log.warning(
                "%s: the risk, target, confidence, grid, mode or missing_labels has changed, "
                "which voids the evidence. Starting generation %d.",
                title(key, *voided.key),
                voided.generation,
            )
        published = self._reconcile(processor, model, has_state=bool(state))
        if state:
            # A restored state was read from disk, so all of it may move the thresholds.
            self._durable = processor.group.on_snapshot()
        # Without a state, nothing tells why an earlier generation ended. If it was a drift alarm,
        # the warm start's rows no longer describe the stream.
        may_have_drifted = not state and any(update.generation > 1 for update in published)
        why_unused = self._warm_starts.apply(
            key, model, processor.group, may_count=not may_have_drifted
        )
        if why_unused:
            log.warning("%s: %s", key, why_unused)
        if state:
            self._report(processor)

    def _reconcile(
        self, processor: ModelProcessor, model: ModelConfig, *, has_state: bool
    ) -> list[ThresholdUpdate]:
        """Go on from what the thresholds topic says, and return its updates that still apply."""
        host = self._host
        applied = []
        for published in host.published_by_model.get(processor.key, ()):
            processor.group.admit(published.segment)
            own = processor.group.controllers.get(ThresholdKey(published.name, published.segment))
            if own is None:
                continue  # this threshold has left the configuration
            published_at = published.emitted_at.timestamp()
            predates_state_directory = host.state_is_new or published_at < host.state_created_at
            was_lost = predates_state_directory and not has_state
            cause = reconcile_with_published(own, model, published, state_was_lost=was_lost)
            if cause:
                processor.updates.causes[own.key] = cause
            processor.updates.mark_published(published)
            applied.append(published)
        return applied

    def _report(self, processor: ModelProcessor) -> None:
        """Refresh what the metrics and the live page show of this model."""
        self._has_changed = False
        thresholds = len(self._host.reports)
        if thresholds > _MANY_THRESHOLDS:
            self._report_due = time.time() + thresholds / _REPORTS_PER_SECOND
        for report in processor.reports(time.time()):
            self._host.reports[report.update.key] = report

    def _emit_due(self) -> list[ProcessorOutput]:
        """Step 4, and then the thresholds that have changed and the entries that are due."""
        outputs: list[ProcessorOutput] = []
        if not self._processor:
            return outputs
        if self._durable:
            self._processor.group.on_checkpoint_complete(self._durable)
            self._durable = None
        outputs += self._processor.emit_thresholds(time.time())
        if outputs:
            self._has_changed = True
        outputs += self._emit_record(self._processor)
        return outputs

    def _finish(self, outputs: list[ProcessorOutput]) -> tuple[list[ProcessorOutput], bool]:
        """What a callback returns to Bytewax: all outputs, and whether to discard the state."""
        outputs += self._emit_due()
        return outputs, self.DISCARD if self._is_retired else self.RETAIN

    def _emit_record(self, processor: ModelProcessor) -> list[Entry]:
        if self._host.record_seconds is None:
            return []
        now = time.time()
        is_due = now >= self._record_due
        entries = processor.emit_record(now, is_due=is_due)
        if is_due and entries:
            self._record_due = now + self._host.record_seconds
        return entries

    def _note_checkpoint_is_durable(self) -> None:
        """Step 3. Only `on_batch` and `snapshot` may call it, as a timer can fire before then."""
        if self._snapshotted is not None:
            self._durable = self._snapshotted
            self._snapshotted = None

    def on_batch(self, values: list[tuple[str, Any]]) -> tuple[list[ProcessorOutput], bool]:
        if not self._processor and not self._dormant:
            key, _ = values[0]
            self._open(key, None)
        processor = self._processor
        if not processor:
            return self._finish([])
        self._note_checkpoint_is_durable()
        self._has_changed = True
        outputs = self._emit_due()
        now = time.time()
        # A call costs much the same whatever its size, so neighbouring inputs of a kind are joined.
        for kind, inputs in groupby((value for _, value in values), type):
            if kind is CheckedEvents:
                outputs += processor.on_events(CheckedEvents.join(list(inputs)), now)
            elif kind is LabelWatermark:
                processor.expire(max(watermark.time for watermark in inputs))
            elif kind is Reset:
                for reset in inputs:
                    processor.reset(reset)
            elif kind is PinCommand:
                for command in inputs:
                    processor.pin(command, now)
            else:
                labels = list(chain.from_iterable(inputs))
                outputs += processor.on_labels(labels, now)
        return self._finish(outputs)

    def on_notify(self) -> tuple[list[ProcessorOutput], bool]:
        # With Kafka, a deadline passes by a `LabelWatermark` and not by the clock, so that a label
        # which was written in time is never missed for being read late.
        if self._processor and not self._host.reads_kafka:
            self._has_changed = True
            self._processor.expire(time.time())
        return self._finish([])

    def on_eof(self) -> tuple[list[ProcessorOutput], bool]:
        if self._processor and not self._host.reads_kafka:
            # The input is finite, so there is no later chance to move the threshold.
            self._durable = self._processor.group.on_snapshot()
        self._record_due = 0.0  # so that no rows are left waiting
        return self._finish([])

    def notify_at(self) -> datetime | None:
        if not self._processor:
            return datetime.now(UTC) if self._is_retired else None
        group = self._processor.group
        now = time.time()
        due_times = [group.next_release]
        if not self._host.reads_kafka:
            due_times.append(group.next_deadline)
        if self._durable:
            due_times.append(now)
        elif group.awaits_checkpoint:
            due_times.append(now + _RECHECK_SECONDS)
        if self._processor.has_rows_to_record:
            due_times.append(self._record_due)
        if self._has_changed and self._report_due > now:
            due_times.append(self._report_due)
        due = min(due_times)
        return None if due == math.inf else datetime.fromtimestamp(due, UTC)

    def snapshot(self) -> Snapshot | None:
        processor = self._processor
        if not processor:
            return self._dormant
        self._note_checkpoint_is_durable()
        self._snapshotted = processor.group.on_snapshot()
        if self._has_changed and time.time() >= self._report_due:
            self._report(processor)
        return pack(processor.snapshot())
