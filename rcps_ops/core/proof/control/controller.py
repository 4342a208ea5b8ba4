"""One threshold through its generations."""

from dataclasses import asdict
from itertools import zip_longest
from operator import ne
from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items, Keys
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.policies.base import Features
from rcps_ops.core.progress import ServedFigures
from rcps_ops.core.proof.bounds.missing_labels import with_exclusions
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.certify import CertifyingGeneration
from rcps_ops.core.proof.control.figures import served_figures
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.pending import own_copy
from rcps_ops.core.proof.control.restraint import HeldBy, Pin, Restraint
from rcps_ops.core.proof.control.sample import Sample, overlaps
from rcps_ops.core.proof.control.track import TrackingGeneration
from rcps_ops.core.risks.rules import RULES
from rcps_ops.core.settings import Settings, Status, ThresholdSettings

_LARGEST_CHUNK = 16_384  # events at a time, so that the working arrays stay in the cache
_LARGEST_SAMPLE_CELLS = 2**18  # scores or losses of a warm start at a time
_REMEMBERED_SAMPLES = 16
_TARGET = 2  # its place in a fingerprint


class ThresholdKey(NamedTuple):
    """Tells a model's thresholds apart. Both parts are None for its own, over all events."""

    name: str | None = None
    segment: str | None = None


class CheckpointMark(NamedTuple):
    """What a checkpoint lets one controller do, once it is durable."""

    generation: int
    of_generation: int
    of_restraint: tuple[Pin | None, int | None]


class RiskController:
    """Holds one risk at or below its target, for all of a model's events or for one segment."""

    def __init__(
        self,
        key: ThresholdKey,
        own: ThresholdSettings,
        settings: Settings,
        confidence: float,
        allowance: Allowance,
        *,
        is_checkpointed: bool,
        overall: "RiskController | None" = None,
    ) -> None:
        """`overall` controls the same risk over all events, if this one is a segment's."""
        self.key = key
        self.confidence = confidence
        self._own = own
        self._settings = settings
        self._allowance = allowance
        self._is_checkpointed = is_checkpointed
        self._overall = overall
        self.risk = with_exclusions(own.risk) if settings.has_exclusions else own.risk
        self.skipped = self.alarms = 0
        self.dropped_requests = 0
        """Open requests that ended with their generation, since this object was made."""
        self._used_samples: list[Keys] = []
        self.before_alarm: ServedFigures | None = None
        """What was served in the generation before this one, if a drift alarm ended it."""
        self.restraint = Restraint(own, is_weighted=settings.max_weight is not None)
        self.generation = 1
        self.drifted = False
        self.current = self._new_generation(drifted=False)
        self._apply_restraint()

    def begin(self, generation: int, *, drifted: bool = False) -> None:
        self.dropped_requests += len(self.current.pending)
        self.before_alarm = served_figures(self.current) if drifted else None
        self.generation = generation
        self.drifted = drifted
        self.current = self._new_generation(drifted=drifted)
        self._apply_restraint()

    def _new_generation(self, *, drifted: bool) -> Generation:
        common = self.risk, self._settings, 1 - self.confidence
        initial = self._own.initial_threshold
        is_checkpointed = self._is_checkpointed
        if self._settings.mode == "certify":
            interim = self._own.fallback if drifted else initial
            return CertifyingGeneration(*common, interim, is_checkpointed=is_checkpointed)
        if self._overall:
            initial = self._overall.threshold
        return TrackingGeneration(
            *common, self._allowance, initial, is_checkpointed=is_checkpointed
        )

    @property
    def status(self) -> Status:
        if not isinstance(self.current, CertifyingGeneration):
            return "tracking"
        if self.current.is_certified and not self.current.is_suspended:
            return "certified"
        return "drifted" if self.drifted else "warming_up"

    @property
    def threshold(self) -> float:
        """The threshold to serve."""
        hold = self.current.hold
        return self.current.threshold if hold is None else hold.threshold

    @property
    def held_by(self) -> HeldBy | None:
        return None if self.current.hold is None else self.current.hold.by

    @property
    def is_fallback(self) -> bool:
        """Whether the threshold is the user's own, for which nothing is promised."""
        current = self.current
        has_interim = isinstance(current, CertifyingGeneration) and current.interim is not None
        return has_interim or current.is_suspended

    @property
    def beta(self) -> float:
        return float(self.risk.betas[max(self.current.published_indices[0], 0)])

    def _apply_restraint(self) -> None:
        current = self.current
        current.set_hold(self.restraint.hold(current.threshold, current.served_indices))

    def _advance(self) -> None:
        self.current.advance()
        if not self._is_checkpointed:
            self.restraint.apply(self.restraint.decide())
        self._apply_restraint()

    def pin(self, pin: Pin | None) -> None:
        """None releases the threshold. In the service, the next checkpoint puts it into effect."""
        self.restraint.set_pin(pin)
        if not self._is_checkpointed:
            self._advance()

    def note_scores(self, scores: Floats, sample_weights: Floats | None = None) -> None:
        """Take in scores, for a limit on the share flagged."""
        is_first = self.restraint.needs_scores
        self.restraint.add_scores(scores, sample_weights)
        if is_first:
            self._apply_restraint()

    def note_coming_scores(self, scores: Floats) -> None:
        """The same for events that are not yet counted, so their bets must not be affected."""
        sampler = self.current.sampler
        held_index = sampler.held_index
        self.note_scores(scores)
        sampler.held_index = held_index

    def flags(self, events: Batch) -> Bools:
        """Which events were surely flagged by the threshold that they were served with."""
        assumed = self.current.locate(events)[0]
        rule = RULES[self.risk.rule]
        is_flagged = np.asarray(assumed.w) > 0
        thresholds: Any = (self.threshold,)
        if events.timestamps is not None:
            thresholds = self.risk.thresholds[np.array([assumed.index, assumed.neighbour])]
        for threshold in thresholds:
            is_flagged = is_flagged & rule.decide(events.scores, threshold)
        stated: Any = events.served_thresholds
        if stated is None:
            return is_flagged
        return np.where(np.isnan(stated), is_flagged, rule.decide(events.scores, stated))

    def observe(
        self,
        events: Batch,
        items: Items,
        features: Features,
        budget: tuple[float, float],
        room: int,
        deadline: float,
    ) -> tuple[Ints, Floats]:
        """Count events until `room` requests are made, and give those requests' rows and q.

        `items` and `features` are indexed by `events.rows`. `budget` is the share of events to
        sample, and their weight in tracking. Reviewed events are no requests.
        """
        current = self.current
        share, label_weight = budget
        all_rows: list[Ints] = [np.empty(0, np.intp)]
        all_q: list[Floats] = [np.empty(0)]
        done = 0
        has_weights = events.weights is not None and len(events.rows) > 0
        # Certify must not size a bet by the events that it is for. Tracking may.
        if has_weights and self._settings.mode == "track" and not current.sampler.knows_weights:
            current.sampler.note_weights(events.weights, events.is_reviewed)  # type: ignore[arg-type]
        while done < len(events.rows) and room > 0:
            weight = min(label_weight / current.sampler.typical_weight, 1.0)
            size = min(current.block_room(share, weight), _LARGEST_CHUNK)
            chunk = events.take(slice(done, done + size))
            chunk_features = None if features is None else _pick(features, chunk.rows)
            counted, sampled, records = current.count(chunk, chunk_features, room)
            done += counted
            if len(sampled):
                rows = chunk.rows[sampled]
                records["deadline"] = deadline
                current.open(records, _copies(items, rows), _copies(features, rows))
                is_paid = ~records["is_reviewed"]
                all_rows.append(rows[is_paid])
                all_q.append(records["q"][is_paid])
                room -= len(all_rows[-1])
        skipped = len(events.rows) - done
        self.skipped += skipped
        current.counts.skipped += skipped
        self.note_scores(events.scores)
        if len(events.rows) and not self._is_checkpointed:
            self._advance()
        return np.concatenate(all_rows), np.concatenate(all_q)

    def review(self) -> None:
        """Call after requests have closed."""
        if self.current.check_for_drift():
            self.alarms += 1
            if self._settings.on_drift == "recalibrate":
                self.begin(self.generation + 1, drifted=True)
                return
        self._advance()

    @property
    def awaits_checkpoint(self) -> bool:
        return self.current.awaits_checkpoint or self.restraint.wanted_pin != self.restraint.pin

    def on_snapshot(self) -> CheckpointMark:
        return CheckpointMark(self.generation, self.current.on_snapshot(), self.restraint.decide())

    def on_checkpoint_complete(self, mark: CheckpointMark) -> None:
        """Step 8: a checkpoint holds none of the events of a generation that began after it."""
        if mark.generation == self.generation:
            self.current.on_checkpoint_complete(mark.of_generation)
        self.restraint.apply(mark.of_restraint)
        self._apply_restraint()

    def adopt(self, threshold: float, time: float) -> bool:
        """Take up our own threshold, as published after the last checkpoint at this time.

        Gives False for one that this generation cannot have certified.
        """
        current = self.current
        if isinstance(current, TrackingGeneration):
            current.adopt(threshold, time)
        elif isinstance(current, CertifyingGeneration) and not current.adopt(threshold):
            return False
        self._apply_restraint()
        return True

    def warm_start(self, sample: Sample) -> bool:
        """Says whether the sample was taken: only one a generation, and each only once."""
        current = self.current
        risk = self.risk
        if self.has_used(sample) or current.counts.warm_start_labels:
            return False
        self.mark_used(sample)
        weights = sample.weights_for(risk)
        rows = np.arange(len(sample.labels)) if weights is None else np.flatnonzero(weights)
        totals = np.zeros((2, risk.safe_index + 1))
        # A custom risk keeps a loss for each threshold.
        width = risk.safe_index if risk.label_kind == "custom" else sample.scores[0].size
        size = max(min(_LARGEST_SAMPLE_CELLS // width, _LARGEST_CHUNK), 1)
        for start in range(0, len(rows), size):
            part = sample.take(rows[start : start + size])
            own_weights = None if weights is None else weights[rows[start : start + size]]
            raw_losses = risk.raw_losses(part.scores, risk.read_labels(part.items, part.labels))
            totals += risk.totals(risk.breakpoints(part.scores), raw_losses, own_weights)
            current.warm_start(part.scores, raw_losses, own_weights)
        if weights is not None and len(rows):
            totals *= weights.sum() / (weights @ weights)  # in effective rows
        current.finish_warm_start(totals, is_weighted=weights is not None)
        self.note_scores(sample.scores, sample.sample_weights)
        self._apply_restraint()
        return True

    def has_used(self, sample: Sample) -> bool:
        return any(overlaps(sample.sketch, used) for used in self._used_samples)

    def mark_used(self, sample: Sample) -> None:
        if not self.has_used(sample):
            self._used_samples = [*self._used_samples, sample.sketch][-_REMEMBERED_SAMPLES:]

    @property
    def fingerprint(self) -> list[Any]:
        """All that the evidence depends on."""
        settings = self._settings
        parts = [*self.risk.fingerprint, self.confidence, settings.mode, settings.missing_labels]
        return parts if settings.max_weight is None else [*parts, settings.max_weight]

    def snapshot(self) -> dict[str, Any]:
        return {
            "key": list(self.key),
            "fingerprint": self.fingerprint,
            "generation": self.generation,
            "drifted": self.drifted,
            "totals": [self.skipped, self.alarms],
            "used_samples": list(self._used_samples),
            "before_alarm": self.before_alarm and asdict(self.before_alarm),
            "restraint": self.restraint.snapshot(),
            "current": self.current.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.skipped, self.alarms = state["totals"]
        stored = state["fingerprint"]
        changed = {at for at, pair in enumerate(zip_longest(stored, self.fingerprint)) if ne(*pair)}
        # Under other settings the rows test another claim, so they may count for that one too.
        self._used_samples = list(state["used_samples"]) if not changed or self.alarms else []
        if state["restraint"]:
            self.restraint.restore(state["restraint"], has_same_grid=changed <= {_TARGET})
        self.begin(state["generation"] + bool(changed), drifted=state["drifted"] and not changed)
        current = self.current
        if not changed:
            current.restore(state["current"])
            self.before_alarm = state["before_alarm"] and ServedFigures(**state["before_alarm"])
        elif changed == {_TARGET} and isinstance(current, TrackingGeneration):
            current.restore_for_new_target(state["current"])
            self._used_samples = list(state["used_samples"])
        else:
            self.dropped_requests += len(state["current"]["pending"].get("items", ()))
        self._apply_restraint()


def _copies(column: Items | None, rows: Ints) -> list[Any]:
    if column is None:
        return [None] * len(rows)
    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype == np.float64:
        return column[rows].tolist()  # type: ignore[no-any-return]
    return list(map(own_copy, _pick(column, rows)))


def _pick(column: Items, rows: Ints) -> list[Any]:
    if isinstance(column, np.ndarray) and column.ndim == 1:
        return column[rows].tolist()  # type: ignore[no-any-return]
    return [column[row] for row in rows.tolist()]
