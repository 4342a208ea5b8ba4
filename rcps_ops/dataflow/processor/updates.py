"""Write a model's threshold messages, and remember what has been published."""

from datetime import UTC, datetime
from typing import Any

import msgspec
from pydantic import PrivateAttr

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.progress import Progress
from rcps_ops.core.proof.control.controller import RiskController, ThresholdKey
from rcps_ops.core.proof.control.figures import served_figures
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.control.track import TrackingGeneration
from rcps_ops.core.reporting.summary import progress_of
from rcps_ops.dataflow.processor.reasons import (
    Standing,
    is_at_safe_end,
    limit_misses_target,
    reason_for,
)
from rcps_ops.messages import ThresholdUpdate, model_key, qualified_model, split_key
from rcps_ops.messages.record import Change

_MOMENT = 0.001  # seconds; longer than the rounding of a time on the wire
_RECENT_CHANGES = 10
_RECENT_CHANGES_OF_SEGMENT = 3


class ExplainedUpdate(ThresholdUpdate):
    """Carries its change to the sink, so that both are written in one transaction."""

    _change: Change = PrivateAttr()

    @property
    def change(self) -> Change:
        return self._change

    @property
    def plain(self) -> ThresholdUpdate:
        return ThresholdUpdate.model_construct(**dict(self))


class UpdateWriter:
    """Gives a message for each threshold whose generation, status or value has changed."""

    def __init__(
        self, key: str, model: ModelConfig, group: ControllerGroup, state: dict[str, Any]
    ) -> None:
        self._name, self._version = split_key(key)
        self._model = model
        self._group = group
        self._published: dict[ThresholdKey, Standing] = {}
        # The held thresholds whose last message has said that they miss the target.
        self._known_to_miss: set[ThresholdKey] = set()
        self._dropped_requests = 0
        self.withdrawn_before: float = state.get("withdrawn_before", 0.0)
        """Requests from before this Unix time need no answer."""
        self.causes: dict[ThresholdKey, str] = {}
        """Why the service has begun a generation that is not yet published."""
        self.recent: dict[ThresholdKey, tuple[Change, ...]] = {}
        for change in msgspec.convert(state.get("changes", []), list[Change]):
            if ThresholdKey(change.name, change.segment) in group.controllers:
                self._remember(change)

    def _remember(self, change: Change) -> None:
        key = ThresholdKey(change.name, change.segment)
        most = _RECENT_CHANGES if change.segment is None else _RECENT_CHANGES_OF_SEGMENT
        self.recent[key] = (*self.recent.get(key, ()), change)[-most:]

    def snapshot(self) -> dict[str, Any]:
        changes = [change for own in self.recent.values() for change in own]
        return {"withdrawn_before": self.withdrawn_before, "changes": changes}

    @property
    def has_published(self) -> bool:
        return bool(self._published)

    def key_of(self, controller: RiskController) -> str:
        return model_key(qualified_model(self._name, *controller.key), self._version)

    def mark_published(self, update: ThresholdUpdate) -> None:
        key = ThresholdKey(update.name, update.segment)
        pin = self._group.controllers[key].restraint.pin if update.held_by == "pin" else None
        self._published[key] = Standing(
            update.generation, update.status, update.threshold, update.held_by, pin
        )
        if update.estimated_risk is not None and update.estimated_risk > update.target_risk:
            self._known_to_miss.add(key)
        if update.withdrawn_before:
            self.withdrawn_before = max(self.withdrawn_before, update.withdrawn_before.timestamp())

    def changes(self, now: float) -> list[ThresholdUpdate]:
        updates: list[ThresholdUpdate] = []
        for controller in self._group:
            standing = Standing.of(controller)
            before = self._published.get(controller.key)
            if before != standing:
                self._known_to_miss.discard(controller.key)
            # A limit can hold a threshold from before the first label. It is then published once
            # more, when the labels show what the limit costs.
            is_new_miss = controller.key not in self._known_to_miss and limit_misses_target(
                controller
            )
            if is_new_miss:
                self._known_to_miss.add(controller.key)
            elif before == standing:
                continue
            self._withdraw_dropped_requests(now)
            self._published[controller.key] = standing
            update = ExplainedUpdate.model_construct(**dict(self.update(controller, now)))
            update._change = self._change(controller, before, now)
            self._remember(update.change)
            updates.append(update)
            controller.current.mark_published(now)
        return updates

    def _change(self, controller: RiskController, before: Standing | None, now: float) -> Change:
        cause = self.causes.pop(controller.key, None)
        is_weighted = self._model.max_weight is not None
        return Change(
            model=self._name,
            model_version=self._version,
            name=controller.key.name,
            segment=controller.key.segment,
            generation=controller.generation,
            time=now,
            threshold=controller.threshold,
            previous=None if before is None else before.threshold,
            status=controller.status,
            held_by=controller.held_by,
            is_safe_end=is_at_safe_end(controller),
            reason=reason_for(controller, before, cause, now, is_weighted=is_weighted),
        )

    def _withdraw_dropped_requests(self, now: float) -> None:
        """Withdraw all requests up to the oldest that some threshold still waits for."""
        dropped = sum(each.dropped_requests for each in self._group)
        if dropped > self._dropped_requests:
            self._dropped_requests = dropped
            oldest_open = self._group.oldest_deadline - self._model.label_timeout - _MOMENT
            self.withdrawn_before = max(self.withdrawn_before, min(now + _MOMENT, oldest_open))

    def _held_figures(self, progress: Progress | None) -> tuple[float | None, float | None]:
        """A held threshold's estimated risk, and the share that would be flagged at the target."""
        if progress is None or progress.held_by is None:
            return None, None
        # Estimates that leave out the unanswered events mislead if answers depend on the outcome.
        is_biased = self._group.settings.has_exclusions and progress.answer_bias is not None
        if is_biased or progress.estimated_risk is None:
            return None, None
        return progress.estimated_risk, progress.flagged_share_at_target

    def update(
        self, controller: RiskController, now: float, progress: Progress | None = None
    ) -> ThresholdUpdate:
        """The threshold's message. Giving its `progress` saves working out the bounds again."""
        current = controller.current
        counts = controller.current.counts
        risk = controller.risk
        if progress is None and controller.held_by is not None:
            progress = progress_of(self._group, controller)
        served = progress or served_figures(current)
        allowance = current.allowance if isinstance(current, TrackingGeneration) else None
        excluded_share = None
        if self._group.settings.has_exclusions:
            excluded_share = counts.excluded / max(counts.labels + counts.missing, 1)
        # Subscribers of 0.1.0 take a lower beta for a later update, which in tracking it is not.
        has_beta = allowance is None and not controller.is_fallback
        is_negative = self._model.missing_labels == "negative"
        estimated_risk, flagged_share_at_target = self._held_figures(progress)
        return ThresholdUpdate(
            model=self._name,
            model_version=self._version,
            name=controller.key.name,
            segment=controller.key.segment,
            generation=controller.generation,
            status=controller.status,
            threshold=controller.threshold,
            rule=risk.rule,
            logits=risk.logits,
            fallback=controller.is_fallback,
            beta=controller.beta if has_beta else None,
            risk=risk.name,
            target_risk=risk.target,
            confidence=self._model.confidence,
            events=counts.events,
            labels=counts.labels + counts.warm_start_labels,
            emitted_at=datetime.fromtimestamp(now, UTC),
            allowance=allowance,
            risk_bound=1.0 if served.risk_bound is None else served.risk_bound,
            settled_risk_bound=served.settled_risk_bound,
            settled_until=_time(served.settled_until),
            uncovered_events=sum(served.uncovered_events.values()),
            held_by=controller.held_by,
            estimated_risk=estimated_risk,
            flagged_share_at_target=flagged_share_at_target,
            # Subscribers of 0.2.0 know three values. `negative` leaves no event out, like `error`.
            missing_labels="error" if is_negative else self._model.missing_labels,
            silence_is_negative=is_negative,
            excluded_share=excluded_share,
            withdrawn_before=_time(self.withdrawn_before),
        )


def _time(unix_time: float | None) -> datetime | None:
    return datetime.fromtimestamp(unix_time, UTC) if unix_time else None
