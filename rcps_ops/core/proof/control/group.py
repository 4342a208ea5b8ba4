"""All of one model's risk controllers, which share each event's draw and label."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items, Keys
from rcps_ops.core.heuristics.allocation import BudgetAllocator
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.answer_bias import AnswerBias
from rcps_ops.core.heuristics.policies.base import Features
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.heuristics.score_monitor import ScoreMonitor
from rcps_ops.core.proof.bounds.records import NO_ANSWER
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.controller import CheckpointMark, RiskController, ThresholdKey
from rcps_ops.core.proof.control.deduplication import Deduplicator
from rcps_ops.core.proof.control.observer import Observer
from rcps_ops.core.proof.control.pending import is_unanswered
from rcps_ops.core.proof.control.sample import Sample
from rcps_ops.core.proof.control.settlement import Settled, Settlement
from rcps_ops.core.proof.sampling.randomization import KeyedUniform
from rcps_ops.core.settings import (
    Settings,
    ThresholdSettings,
    band_names,
    check_labels_fit,
    check_number,
    check_same_inputs,
)
from rcps_ops.core.state.migration import FORMAT, migrate
from rcps_ops.errors import ConfigError

Segments = Sequence[str | None]
ServedThresholds = Mapping[str | None, Floats]
"""By the threshold's name. NaN where an event does not say."""
CheckpointMarks = dict[ThresholdKey, CheckpointMark]


class ControllerGroup:
    """One controller for each risk over all events, and one for each risk and segment.

    Each controller samples an event if the event's one draw is below its own q, and uses only the
    labels that it asked for. So each proof stands as it is, and annotators see an event once.
    """

    def __init__(
        self,
        thresholds: dict[str | None, ThresholdSettings],
        settings: Settings,
        budget: float | LabelRate,
        horizon: float | None,
        seed: int | str,
        *,
        is_checkpointed: bool,
        retired_thresholds: int = 0,
        retired_segments: Collection[str] = (),
    ) -> None:
        """Retired thresholds keep their part of α, so that the others' evidence stays valid."""
        check_same_inputs(thresholds)
        check_labels_fit(thresholds, settings)
        if horizon is not None:
            check_number("horizon", horizon, "100000")
            if settings.mode != "track" or not 0 < horizon < math.inf:
                raise ConfigError('horizon must be a positive number, and needs mode = "track"')
        self.settings = settings
        self._thresholds = thresholds
        self.band = band_names(thresholds)
        self.risk = next(iter(thresholds.values())).risk
        """Reads the scores and labels for all of them."""
        self._is_checkpointed = is_checkpointed
        self._confidence = settings.confidence_of_each(len(thresholds) + retired_thresholds)
        self._retired_segments = retired_segments
        self._allowances = {
            name: Allowance.choose(
                settings.effective_budget(budget),
                horizon,
                own.risk.target,
                1 - self._confidence,
            )
            for name, own in thresholds.items()
        }
        self.uniform = KeyedUniform(seed)
        self.observer_of: Callable[[RiskController], Observer] | None = None
        self._clear()

    def _clear(self) -> None:
        settings = self.settings
        self.seen = Deduplicator(settings.remembered_ids)
        self.monitor = ScoreMonitor()
        self.allocator = BudgetAllocator(
            len(self._thresholds), has_segments=bool(settings.segments)
        )
        self.settlement = Settlement(self.risk, settings)
        self.received = self.duplicates = 0
        self.total_weight = self.cut_weight = 0.0
        self._most_unanswered = math.inf  # an upper bound, which saves counting them
        self.controllers: dict[ThresholdKey, RiskController] = {}
        self.segments: set[str] = set()
        self._add_controllers(None)
        for segment in settings.segments if isinstance(settings.segments, tuple) else ():
            self._add_controllers(segment)

    def __iter__(self) -> Iterator[RiskController]:
        return iter(self.controllers.values())

    def _add_controllers(self, segment: str | None) -> None:
        if segment in self._retired_segments:
            return
        if segment is not None:
            self.segments.add(segment)
        for name, own in self._thresholds.items():
            key = ThresholdKey(name, segment)
            self.controllers[key] = RiskController(
                key,
                own,
                self.settings,
                self._confidence,
                self._allowances[name],
                is_checkpointed=self._is_checkpointed,
                overall=self.controllers.get(ThresholdKey(name)),
            )

    def _attach_observers(self) -> None:
        """A generation that has just begun has none."""
        if self.observer_of:
            for controller in self:
                if controller.current.observer is None:
                    controller.current.observer = self.observer_of(controller)

    @property
    def is_at_max_segments(self) -> bool:
        return self.settings.segments is True and len(self.segments) >= self.settings.max_segments

    def admit(self, segment: str | None) -> bool:
        """Whether the segment has thresholds of its own. They are made here, if it may have any."""
        has_room = self.settings.segments is True and not self.is_at_max_segments
        if segment is not None and segment not in self.segments and has_room:
            self._add_controllers(segment)
        return segment in self.segments

    def _rows_by_segment(self, segments: Segments | None) -> dict[str, Ints]:
        if segments is None or not self.settings.segments:
            return {}
        numbers = {segment: number for number, segment in enumerate(dict.fromkeys(segments))}
        codes = np.fromiter(map(numbers.__getitem__, segments), np.int32, len(segments))
        groups = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
        return {
            segment: rows
            for segment, rows in zip(numbers, groups, strict=False)
            if segment is not None and self.admit(segment)
        }

    @property
    def open_requests(self) -> int:
        """The events that wait for a paid label. With several thresholds, this visits them all."""
        if len(self.controllers) == 1:
            return next(iter(self)).current.pending.unanswered
        tables = (each.current.pending.records for each in self)
        keys = [records["key"][is_unanswered(records)] for records in tables]
        return len(np.unique(np.concatenate(keys)))

    def _room_for_requests(self, wanted: int) -> int:
        """How many more requests `max_pending` allows. From `wanted` up, it may be too low."""
        limit = self.settings.max_pending
        most = min(self._most_unanswered, sum(each.current.pending.unanswered for each in self))
        if most + wanted > limit:
            most = self.open_requests
        self._most_unanswered = most
        return limit - int(most)

    @property
    def is_paused(self) -> bool:
        """Whether `max_pending` requests wait for their answers."""
        return self._room_for_requests(1) <= 0

    def observe(
        self,
        items: Items,
        keys: Keys | None,
        budget: float,
        *,
        features: Features = None,
        segments: Segments | None = None,
        served: ServedThresholds | None = None,
        timestamps: Floats | None = None,
        weights: Floats | None = None,
        reviewed: Bools | None = None,
        deadline: float = math.inf,
        max_requests: int | None = None,
        scale: float = 1.0,
    ) -> tuple[Ints, Floats]:
        """Count a batch, and give the rows to label with the chance that each was picked.

        `budget` is the effective share. Only `scale` times that is spent, while the weights of
        tracking follow the whole. Without `keys`, events are numbered. A batch with a bad row
        raises, and changes nothing.
        """
        scores = self.risk.read(items)
        events = self._new_events(scores, keys, timestamps, weights, reviewed)
        if segments is not None and len(events.rows) < len(scores):
            segments = [segments[row] for row in events.rows.tolist()]
        if self.settings.mode == "certify":
            self.monitor.add(self._one_score_each(events.scores))

        by_segment = self._rows_by_segment(segments)
        self._attach_observers()
        if budget == 1:
            scale = 1.0
        if self.settings.reviewed is not None:
            events = self._with_flags_reviewed(events, by_segment, served)
        room = self._room_for_requests(len(scores))
        q = np.zeros(len(scores))
        for segment, part in _split(events, by_segment).items():
            share = self.allocator.allocate(budget, segment, scale)
            own_room = room
            if max_requests is not None:
                own_room = min(room, self._part_of_limit(max_requests, segment, len(by_segment)))
            for name in self._thresholds:
                controller = self.controllers[ThresholdKey(name, segment)]
                own_part = _with_stated(part, served, name)
                skipped_before = controller.skipped
                sampled, own_q = controller.observe(
                    own_part, items, features, share, own_room, deadline
                )
                q[sampled] = np.maximum(q[sampled], own_q)
                skipped = controller.skipped - skipped_before
                if skipped and controller.current.observer:
                    controller.current.observer.on_skipped(part.take(slice(-skipped, None)))
        wanted = np.flatnonzero(q)
        self._most_unanswered += len(wanted)
        if room > 0 and max_requests != 0:
            counts = {segment: len(rows) for segment, rows in by_segment.items()}
            self.allocator.record(scale * budget, len(events.rows), counts, len(wanted))
        return wanted, q[wanted]

    def _new_events(
        self,
        scores: Floats,
        keys: Keys | None,
        timestamps: Floats | None,
        weights: Floats | None,
        reviewed: Bools | None,
    ) -> Batch:
        """The events of a batch with their draws, without those whose id has come before."""
        rows = np.arange(len(scores))
        is_new = None
        if keys is None:
            keys = (self.received + rows).astype(np.uint64)
        else:
            is_new = self.seen.admit(keys)
        self.received += len(rows)
        events = Batch(
            rows,
            scores,
            keys,
            self.uniform.draw(keys),
            timestamps=timestamps,
            weights=weights,
            is_reviewed=reviewed,
        )
        if is_new is not None:
            events = events.take(rows[is_new])
            self.duplicates += len(rows) - len(events.rows)
        largest = self.settings.max_weight
        if largest is None or events.weights is None:
            return events._replace(weights=None)
        self.total_weight += float(events.weights.sum())
        self.cut_weight += float(np.maximum(events.weights - largest, 0).sum())
        return events._replace(weights=np.minimum(events.weights / largest, 1))

    def _with_flags_reviewed(
        self, events: Batch, by_segment: dict[str, Ints], served: ServedThresholds | None
    ) -> Batch:
        """Mark the events that the thresholds served have sent to the reviewers."""
        is_reviewed = np.zeros(len(events.rows), np.bool_)
        parts: dict[str | None, Ints | slice] = {None: slice(None)}
        for segment, rows in (parts | by_segment).items():
            part = events.take(rows)
            flags = {
                name: self.controllers[ThresholdKey(name, segment)].flags(
                    _with_stated(part, served, name)
                )
                for name in self._thresholds
            }
            if self.band and self.settings.reviewed == "review":
                approve, block = self.band
                is_reviewed[rows] = flags[approve] & ~flags[block]
            else:
                is_reviewed[rows] = np.any(list(flags.values()), axis=0)
        if events.is_reviewed is not None:
            is_reviewed |= events.is_reviewed
        return events._replace(is_reviewed=is_reviewed)

    def _part_of_limit(self, max_requests: int, segment: str | None, segments: int) -> int:
        """Step 7: one threshold's part of a limit on requests, in a batch with so many segments.

        The limit is split in advance, since what the other thresholds use depends on the same
        draws. The overall threshold's part must not depend on the batch at all. A segment's part
        may depend on which segments the batch holds, as that says nothing of its own events.
        """
        parts = len(self._thresholds)
        if self.settings.segments:
            parts *= 2
        if segment is not None:
            parts *= segments
        return math.ceil(max_requests / parts)

    def _one_score_each(self, scores: Floats) -> Floats:
        if scores.ndim == 1:
            return scores
        return scores[:, 0] if self.risk.label_kind == "number" else scores.max(axis=1)

    def settle(self, keys: Keys, labels: Items) -> Settled:
        self._attach_observers()
        alarms = self._overall_alarms
        settled = self.settlement.settle(list(self), keys, labels)
        if self._overall_alarms > alarms and self.settings.on_drift == "recalibrate":
            # The scores from before the shift say nothing against the new generation.
            self.monitor = ScoreMonitor()
        return settled

    @property
    def _overall_alarms(self) -> int:
        return sum(self.controllers[ThresholdKey(name)].alarms for name in self._thresholds)

    def expire(self, now: float) -> int:
        """Close the requests whose deadline has passed, and say how many had had no answer."""
        self._attach_observers()
        silent: set[int] = set()
        for controller in self:
            records = controller.current.expire(now)
            if not len(records):
                continue
            records = records[records["answer"] == NO_ANSWER]
            silent.update(records["key"].tolist())
            if self.settings.missing_labels == "negative":
                self.settlement.remember_negatives(controller, records)
            self.settlement.review(controller)
        return len(silent)

    def release_pins(self, now: float) -> None:
        """End the pins whose time is up."""
        for controller in self:
            pin = controller.restraint.wanted_pin
            if pin is not None and pin.until <= now:
                controller.pin(None)

    @property
    def next_release(self) -> float:
        pins = (each.restraint.wanted_pin for each in self)
        return min((pin.until for pin in pins if pin), default=math.inf)

    def note_first_scores(self, items: Items) -> None:
        """Let a limit on the share flagged hold for the first threshold that is published."""
        for controller in self:
            if controller.restraint.needs_scores and controller.key.segment is None:
                controller.note_coming_scores(self.risk.read(items))

    def reset(self, which: Callable[[RiskController], bool] = lambda _: True) -> None:
        """Start the next generation of these controllers."""
        for controller in filter(which, self):
            controller.begin(controller.generation + 1)
            self.settlement.on_new_generation(controller)
            if controller.key.segment is None:
                self.monitor = ScoreMonitor()

    def warm_start(self, sample: Sample, segments: Segments | None) -> bool:
        """Says whether any controller took the sample."""
        taken = [
            self.controllers[ThresholdKey(name)].warm_start(sample) for name in self._thresholds
        ]
        # The scores of a file that is no plain sample are meant to differ from the stream's.
        if any(taken) and self.settings.mode == "certify" and sample.sample_weights is None:
            self.monitor.set_sample(self._one_score_each(sample.scores))
        for segment, rows in self._rows_by_segment(segments).items():
            part = sample.take(rows)
            taken += (
                self.controllers[ThresholdKey(name, segment)].warm_start(part)
                for name in self._thresholds
            )
        return any(taken)

    @property
    def answer_bias(self) -> AnswerBias | None:
        """Why a threshold may not relax, if one may not."""
        if not self.settings.has_exclusions:
            return None
        return next(filter(None, (each.current.answers.bias for each in self)), None)

    @property
    def next_deadline(self) -> float:
        """No request is due before this time."""
        return min(each.current.pending.earliest_deadline for each in self)

    @property
    def oldest_deadline(self) -> float:
        """Of the requests that are open now."""
        deadlines = (each.current.pending.records["deadline"] for each in self)
        return min(float(column.min(initial=math.inf)) for column in deadlines)

    @property
    def awaits_checkpoint(self) -> bool:
        return any(each.awaits_checkpoint for each in self)

    def on_snapshot(self) -> CheckpointMarks:
        """Call when a checkpoint is taken."""
        return {each.key: each.on_snapshot() for each in self}

    def on_checkpoint_complete(self, marks: CheckpointMarks) -> None:
        """Step 8: once that checkpoint is durable, its events may move the thresholds."""
        for key, mark in marks.items():
            self.controllers[key].on_checkpoint_complete(mark)

    def snapshot(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "totals": [self.received, self.duplicates],
            "seen": list(self.seen.runs),
            "monitor": self.monitor.snapshot(),
            "allocator": self.allocator.snapshot(),
            "settlement": self.settlement.snapshot(),
            "total_weight": self.total_weight,
            "cut_weight": self.cut_weight,
            "controllers": [controller.snapshot() for controller in self],
        }

    def restore(self, state: dict[str, Any]) -> list[RiskController]:
        """Gives the controllers whose stored evidence does not fit their settings."""
        state = migrate(state)
        voided = []
        self._clear()
        self.received, self.duplicates = state["totals"]
        self.seen = Deduplicator(self.settings.remembered_ids, list(state["seen"]))
        self.total_weight = state["total_weight"]
        self.cut_weight = state["cut_weight"]
        for name in ("monitor", "allocator", "settlement"):
            if state[name]:
                getattr(self, name).restore(state[name])
        for stored in state["controllers"]:
            key = ThresholdKey(*stored["key"])
            if (key.segment is None or self.admit(key.segment)) and key in self.controllers:
                controller = self.controllers[key]
                controller.restore(stored)
                if controller.generation != stored["generation"]:
                    voided.append(controller)
                    self.settlement.on_new_generation(controller)
        return voided


def _with_stated(events: Batch, served: ServedThresholds | None, name: str | None) -> Batch:
    stated = (served or {}).get(name)
    return events if stated is None else events._replace(served_thresholds=stated[events.rows])


def _split(events: Batch, by_segment: dict[str, Ints]) -> dict[str | None, Batch]:
    """All events under None, and then each segment's."""
    if not by_segment:
        return {None: events}
    is_in_segment = np.zeros(len(events.rows), np.bool_)
    parts: dict[str | None, Batch] = {None: events._replace(is_in_segment=is_in_segment)}
    for segment, rows in by_segment.items():
        is_in_segment[rows] = True
        parts[segment] = events.take(rows)
    return parts
