"""Warn in the log of a model version's troubles, once for each and not with every batch."""

import logging

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.heuristics.answer_bias import explain
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.dataflow.processor.inputs import EventBatch

log = logging.getLogger(__name__)


class ModelWarnings:
    """Each method looks for one kind of trouble in the `group` of the model version `key`."""

    def __init__(self, key: str, model: ModelConfig, group: ControllerGroup) -> None:
        self._key = key
        self._model = model
        self._group = group
        self._given: set[str] = set()
        self._alarms = sum(each.alarms for each in group)

    def _warn_once(self, trouble: str, message: str) -> None:
        if trouble not in self._given:
            self._given.add(trouble)
            log.warning("%s: %s", self._key, message)

    def check_warm_start(self) -> None:
        if "warm_start" not in self._given and self._group.monitor.differs_from_sample:
            self._warn_once(
                "warm_start",
                "live scores plainly differ from those of the warm start, so its evidence may "
                "not hold. Check the file, and run `rcps-ops reset` to start without it.",
            )

    def check_segments(self, batch: EventBatch) -> None:
        if "segments" in self._given or batch.segments is None:
            return
        if self._group.is_at_max_segments and set(batch.segments) - self._group.segments - {None}:
            limit = self._model.max_segments
            self._warn_once(
                "segments",
                f"new segments get no threshold of their own, as there are {limit} (max_segments).",
            )

    def check_open_requests(self) -> None:
        limit = self._model.max_pending
        if self._group.is_paused:
            self._warn_once(
                "paused",
                f"sampling is paused, as {limit} requests are unanswered (max_pending). "
                "It resumes when labels arrive or requests time out.",
            )
        elif max(each.current.pending.unanswered for each in self._group) <= limit // 2:
            self._given.discard("paused")  # it has recovered, so another pause is news

    def check_alarms(self) -> None:
        alarms = sum(each.alarms for each in self._group)
        if alarms > self._alarms:
            self._alarms = alarms
            log.warning("%s: drift alarm: the served risk is above the target.", self._key)

    def check_answers(self) -> None:
        bias = self._group.answer_bias
        if bias:
            self._warn_once("answers", f"the threshold has stopped relaxing. {explain(bias)}")
