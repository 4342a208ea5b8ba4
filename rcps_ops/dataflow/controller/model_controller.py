"""A calibrator with all that surrounds it: requests, parked labels, budget and announcements."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from confluent_kafka import Message

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.checkpointed import CheckpointedCalibrator
from rcps_ops.core.sampling.randomization import text_keys
from rcps_ops.core.sampling.rate_limit import LabelRate, LabelRateLimiter
from rcps_ops.dataflow.controller.inputs import (
    CheckedEvents,
    EventBatch,
    ReceivedLabel,
    SourceRecord,
)
from rcps_ops.dataflow.controller.label_buffers import ParkedLabels, UsedLabels
from rcps_ops.dataflow.controller.report import Counters, ModelReport
from rcps_ops.errors import InvalidRowsError
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate, split_key

log = logging.getLogger(__name__)

Output = LabelRequest | ThresholdUpdate | DeadLetter


def request_id(key: str, event_id: str) -> str:
    return hashlib.blake2b(f"{len(key)}:{key}{event_id}".encode(), digest_size=16).hexdigest()


class ModelController:
    def __init__(
        self, key: str, model: ModelConfig, limits: Limits, state: dict[str, Any] | None = None
    ) -> None:
        self.key, self._model, self._limits = key, model, limits
        self._name, self._version = split_key(key)
        self.calibrator = CheckpointedCalibrator(
            model.built_risk,
            remembered_ids=limits.remembered_ids,
            seed=f"{model.seed}/{key}",
            **model.calibrator_options(),
        )
        state = state or {}
        self._counters = Counters(**state.get("tally", {}))
        self._parked = ParkedLabels(limits.max_parked_labels, state.get("parked"))
        self._used = UsedLabels(state.get("used"))
        self._rate_limiter = LabelRateLimiter(*state.get("pacer", ()))
        self._width: int = state.get("width", 0)
        self._announced: tuple[int, str, float] | None = None
        self._warned_of_pause = False
        if state:
            self.calibrator.restore(state["calibrator"])
            if self.calibrator.generation != state["calibrator"]["generation"]:
                self._width = 0
                log.warning(
                    "%s: the risk, target, confidence or grid has changed, which voids the "
                    "evidence. Starting generation %d from the safe end.",
                    key,
                    self.calibrator.generation,
                )
        self._alarms = self.calibrator.progress.drift_alarms

    def _refuse(self, origin: SourceRecord, reason: str) -> DeadLetter:
        return origin.refused(reason, self._limits.max_payload_bytes)

    @property
    def _is_monitoring(self) -> bool:
        return self._model.monitor_budget is not None and self.calibrator.progress.converged

    def on_events(self, arrival: CheckedEvents, now: float) -> list[Output]:
        batch, outputs = self._with_steady_width(*arrival)
        ids = batch.ids
        if not len(ids):
            return outputs
        self._counters.events += len(ids)
        self._counters.last_event_at = now
        outputs += self.emit_threshold(now)

        budget = (self._is_monitoring and self._model.monitor_budget) or self._model.budget
        most = None
        if isinstance(budget, LabelRate):
            budget, most = self._rate_limiter.admit(budget, len(ids), now)
        self.calibrator.budget = budget
        deadline = now + self._model.label_timeout
        learns = self._model.predictor is not None
        requests = self.calibrator.observe(
            batch.readable,
            batch.keys,
            features=batch.features.tolist() if learns else None,
            deadline=deadline,
            max_requests=most,
        )
        if most is not None:
            self._rate_limiter.spend(len(requests.ids))
        if requests.ids:
            self._counters.requests += len(requests.ids)
            self._counters.first_request_at = self._counters.first_request_at or now
            self._warn_if_paused()
        due = datetime.fromtimestamp(deadline, UTC)
        for row, chance in zip(
            requests.rows.tolist(), requests.probabilities.tolist(), strict=True
        ):
            outputs.append(
                LabelRequest(
                    model=self._name,
                    model_version=self._version,
                    event_id=ids[row],
                    request_id=request_id(self.key, ids[row]),
                    probability=chance,
                    deadline=due,
                    payload=batch.payloads[row],
                )
            )
        return outputs + self.on_labels(self._parked.claim(ids), now)

    def _with_steady_width(
        self, batch: EventBatch, records: Sequence[Message]
    ) -> tuple[EventBatch, list[Output]]:
        """Refuse lists of scores that are not as long as the model's first."""
        items = batch.items
        if not self._model.built_risk.fixed_width:
            return batch, []
        if items.dtype != object:
            widths = [items.shape[1] if items.ndim > 1 else 0] * len(items)
        else:
            widths = [len(item) if isinstance(item, list) else 0 for item in items]
        self._width = self._width or next(filter(None, widths), 0)
        if set(widths) <= {0, self._width}:
            return batch, []
        refusals: list[Output] = [
            self._refuse(
                SourceRecord.of(record),
                f"there are {width} scores, but this model has had {self._width}: "
                "give a changed model a new model_version, or set `classes`",
            )
            for width, record in zip(widths, records, strict=True)
            if width not in (0, self._width)
        ]
        return batch.take(np.isin(widths, (0, self._width))), refusals

    def _warn_if_paused(self) -> None:
        pending = self.calibrator.progress.pending
        if pending >= self._model.max_pending and not self._warned_of_pause:
            self._warned_of_pause = True
            log.warning(
                "%s: asking is paused, as %d requests are unanswered (max_pending). "
                "It resumes when labels arrive or requests time out.",
                self.key,
                pending,
            )
        elif pending <= self._model.max_pending // 2:
            self._warned_of_pause = False

    def on_labels(self, answers: list[ReceivedLabel], now: float) -> list[Output]:
        outputs: list[Output] = []
        while answers:
            keys = text_keys([answer.event_id for answer in answers])
            try:
                awaited = self.calibrator.settle(keys, [answer.label for answer in answers])
            except InvalidRowsError as error:
                # The request stays open, so a corrected label can still answer it.
                reasons = error.reasons
                outputs += (self._refuse(answers[row].origin, reasons[row]) for row in reasons)
                answers = [answer for row, answer in enumerate(answers) if row not in reasons]
                continue
            used = [answers[row] for row in np.flatnonzero(awaited).tolist()]
            if labelled := [answer for answer in used if answer.label is not None]:
                self._used.add(labelled)
                self._counters.labels += len(labelled)
                self._counters.last_label_at = now
            self._counters.given_up += len(used) - len(labelled)
            for row in np.flatnonzero(~awaited).tolist():
                outputs += self._set_aside(answers[row], int(keys[row]))
            break
        return outputs

    def _set_aside(self, answer: ReceivedLabel, key: int) -> list[Output]:
        agrees = self._used.agrees(key, answer.label)
        if agrees is False:
            reason = "this event already has a different label, and the first one stands"
            return [self._refuse(answer.origin, reason)]
        if agrees:
            self._counters.repeated_labels += 1
        elif self.calibrator.has_seen(key):
            self._counters.unawaited_labels += 1
        else:
            self._counters.evicted_labels += self._parked.park(answer)
        return []

    def expire(self, time: float) -> None:
        self._counters.timed_out += self.calibrator.expire(time)

    def reset(self, generation: int) -> None:
        if self.calibrator.generation == generation:
            self.calibrator.reset()
            self._width = 0
            log.warning("%s: reset. Starting generation %d.", self.key, generation + 1)

    def _update(self, now: float) -> ThresholdUpdate:
        calibrator, progress = self.calibrator, self.calibrator.progress
        fallback = self._model.fallback if calibrator.status == "drifted" else None
        return ThresholdUpdate(
            model=self._name,
            model_version=self._version,
            generation=calibrator.generation,
            status=calibrator.status,
            threshold=calibrator.threshold if fallback is None else fallback,
            rule=calibrator.rule,
            logits=self._model.logits,
            fallback=fallback is not None,
            beta=calibrator.beta if fallback is None else None,
            risk=self._model.built_risk.name,
            target_risk=self._model.built_risk.target,
            confidence=self._model.confidence,
            events=progress.events,
            labels=progress.labels,
            emitted_at=datetime.fromtimestamp(now, UTC),
        )

    def mark_published(self, update: ThresholdUpdate) -> None:
        self._announced = (update.generation, update.status, update.threshold)

    def emit_threshold(self, now: float) -> list[Output]:
        """The threshold, if it is news. A model that has sent no event has none."""
        calibrator = self.calibrator
        if (alarms := calibrator.progress.drift_alarms) > self._alarms:
            self._alarms = alarms
            log.warning("%s: drift alarm: the served risk is above the target.", self.key)
        serves_fallback = calibrator.status == "drifted" and self._model.fallback is not None
        threshold = self._model.fallback if serves_fallback else calibrator.threshold
        if not self._counters.events or self._announced == (
            calibrator.generation,
            calibrator.status,
            threshold,
        ):
            return []
        update = self._update(now)
        self.mark_published(update)
        return [update]

    def report(self, now: float) -> ModelReport:
        progress = self.calibrator.progress
        return ModelReport(
            update=self._update(now),
            progress=progress,
            feasibility=self.calibrator.feasibility,
            counters=replace(self._counters),
            parked_labels=len(self._parked),
            paused=progress.pending >= self._model.max_pending,
            monitoring=self._is_monitoring,
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "calibrator": self.calibrator.snapshot(),
            "tally": asdict(self._counters),
            "parked": self._parked.snapshot(),
            "used": self._used.table,
            "pacer": self._rate_limiter.snapshot(),
            "width": self._width,
        }
