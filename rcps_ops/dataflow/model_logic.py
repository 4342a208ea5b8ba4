"""Run one desk under Bytewax: its clock, its checkpoints and its wake-ups."""

import math
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from bytewax.operators import StatefulBatchLogic

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.checkpointed import CheckpointMark
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.controller.inputs import CheckedEvents, LabelWatermark, Reset
from rcps_ops.dataflow.controller.model_controller import ModelController, Output
from rcps_ops.dataflow.controller.reconcile import reconcile_with_published
from rcps_ops.dataflow.state.snapshots import Snapshot, pack, unpack
from rcps_ops.messages import split_key

_RECHECK_SECONDS = 0.25


class ModelLogic(StatefulBatchLogic[tuple[str, Any], Output, Snapshot | None]):
    """Bytewax does not say when a checkpoint is durable, but its sources wait for it. So the last
    one is durable once more input arrives, or once the next is taken."""

    def __init__(
        self, models: Mapping[str, ModelConfig], host: OperatorContext, snapshot: Snapshot | None
    ) -> None:
        self._models, self._host = models, host
        self._controller: ModelController | None = None
        # A model that has left the configuration keeps its state, in case it returns.
        self._dormant = snapshot
        self._sealed: CheckpointMark | None = None
        self._durable: CheckpointMark | None = None
        if snapshot:
            state = unpack(snapshot)
            self._open(state["key"], state)

    def _open(self, key: str, state: dict[str, Any] | None) -> None:
        model = find_model(self._models, split_key(key)[0])
        if model is None:
            return
        host = self._host
        controller = self._controller = ModelController(key, model, host.limits, state)
        self._dormant = None
        if published := host.published.get(key):
            is_older = host.state_is_new or published.emitted_at.timestamp() < host.state_created_at
            reconcile_with_published(
                controller.calibrator, model, published, state_was_lost=is_older and not state
            )
            controller.mark_published(published)
        if state:
            self._durable = controller.calibrator.on_snapshot()
            host.reports[key] = controller.report(time.time())

    def _finish(self, outputs: list[Output]) -> tuple[list[Output], bool]:
        if self._controller:
            if self._durable:
                self._controller.calibrator.on_checkpoint_complete(self._durable)
                self._durable = None
            outputs += self._controller.emit_threshold(time.time())
        return outputs, self.RETAIN

    def on_batch(self, values: list[tuple[str, Any]]) -> tuple[list[Output], bool]:
        if not self._controller and not self._dormant:
            self._open(values[0][0], None)
        if not (controller := self._controller):
            return [], self.RETAIN
        self._durable, self._sealed = self._sealed or self._durable, None
        outputs, now = self._finish([])[0], time.time()
        for _, value in values:
            if isinstance(value, CheckedEvents):
                outputs += controller.on_events(value, now)
            elif isinstance(value, LabelWatermark):
                controller.expire(value.time)
            elif isinstance(value, Reset):
                controller.reset(value.generation)
            else:
                outputs += controller.on_labels(value, now)
        return self._finish(outputs)

    def on_notify(self) -> tuple[list[Output], bool]:
        if self._controller and not self._host.reads_kafka:
            self._controller.expire(time.time())
        return self._finish([])

    def on_eof(self) -> tuple[list[Output], bool]:
        if self._controller and not self._host.reads_kafka:
            self._durable = (
                self._controller.calibrator.on_snapshot()
            )  # finite input: no later chance to tell
        return self._finish([])

    def notify_at(self) -> datetime | None:
        if not self._controller:
            return None
        calibrator = self._controller.calibrator
        due = math.inf if self._host.reads_kafka else calibrator.next_deadline
        if self._durable:
            due = time.time()  # just restored
        elif calibrator.holds_back_evidence:
            due = min(due, time.time() + _RECHECK_SECONDS)
        return None if due == math.inf else datetime.fromtimestamp(due, UTC)

    def snapshot(self) -> Snapshot | None:
        if not (controller := self._controller):
            return self._dormant
        self._durable, self._sealed = (
            self._sealed or self._durable,
            controller.calibrator.on_snapshot(),
        )
        self._host.reports[controller.key] = controller.report(time.time())
        return pack(controller.snapshot())
