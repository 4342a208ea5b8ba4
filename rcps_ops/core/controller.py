"""One threshold through its generations."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items, Keys
from rcps_ops.core.allowance import Allowance
from rcps_ops.core.batch import Batch
from rcps_ops.core.certify import CertifyingGeneration
from rcps_ops.core.eprocess.missing_labels import with_exclusions
from rcps_ops.core.generation import Generation
from rcps_ops.core.pending import own_copy
from rcps_ops.core.progress import ServedFigures
from rcps_ops.core.sampling.policies.base import Features
from rcps_ops.core.settings import Settings, Status, ThresholdSettings
from rcps_ops.core.track import TrackingGeneration
from rcps_ops.core.warm_start import Sample, overlaps

_LARGEST_CHUNK = 16_384  # events at a time, so that the working arrays stay in the cache
_LARGEST_SAMPLE_CELLS = 2**18  # scores or losses of a warm start at a time
_REMEMBERED_SAMPLES = 16


class ThresholdKey(NamedTuple):
    """Tells a model's thresholds apart. Both parts are None for its own, over all events."""

    name: str | None = None
    segment: str | None = None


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
        self.key, self.confidence = key, confidence
        self._own, self._settings, self._allowance = own, settings, allowance
        self._is_checkpointed, self._overall = is_checkpointed, overall
        self.risk = with_exclusions(own.risk) if settings.has_exclusions else own.risk
        self.skipped = self.alarms = 0
        self.dropped_requests = 0
        """Open requests that ended with their generation, since this object was made."""
        self._used_samples: list[Keys] = []
        self.before_alarm: ServedFigures | None = None
        """What was served in the generation before this one, if a drift alarm ended it."""
        self.generation, self.drifted, self.current = 1, False, self._new_generation(drifted=False)

    def begin(self, generation: int, *, drifted: bool = False) -> None:
        self.dropped_requests += len(self.current.pending)
        self.before_alarm = self.current.served_figures if drifted else None
        self.generation = generation
        self.drifted = drifted
        self.current = self._new_generation(drifted=drifted)

    def _new_generation(self, *, drifted: bool) -> Generation:
        common = self.risk, self._settings, 1 - self.confidence
        initial, is_checkpointed = self._own.initial_threshold, self._is_checkpointed
        if self._settings.mode == "certify":
            interim = self._own.fallback if drifted else initial
            return CertifyingGeneration(*common, interim, is_checkpointed=is_checkpointed)
        if self._overall:
            initial = self._overall.current.threshold
        return TrackingGeneration(
            *common, self._allowance, initial, is_checkpointed=is_checkpointed
        )

    @property
    def status(self) -> Status:
        if not isinstance(self.current, CertifyingGeneration):
            return "tracking"
        if self.current.is_certified:
            return "certified"
        return "drifted" if self.drifted else "warming_up"

    @property
    def is_fallback(self) -> bool:
        """Whether the user's own threshold is being served, uncertified."""
        return isinstance(self.current, CertifyingGeneration) and self.current.interim is not None

    @property
    def beta(self) -> float:
        return float(self.risk.betas[max(self.current.served_index, 0)])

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
        sample, and their weight in tracking.
        """
        current = self.current
        all_rows: list[Ints] = [np.empty(0, np.intp)]
        all_q: list[Floats] = [np.empty(0)]
        done = 0
        while done < len(events.rows) and room > 0:
            size = min(current.block_room(*budget), _LARGEST_CHUNK)
            chunk = events.take(slice(done, done + size))
            counted, sampled, records = current.count(
                chunk, None if features is None else _pick(features, chunk.rows), room
            )
            if len(sampled):
                records["deadline"], rows = deadline, chunk.rows[sampled]
                kept = [None] * len(rows) if features is None else _pick(features, rows)
                current.pending.add(
                    records, list(map(own_copy, _pick(items, rows))), list(map(own_copy, kept))
                )
                all_rows.append(rows)
                all_q.append(records["q"])
            done, room = done + counted, room - len(sampled)
        skipped = len(events.rows) - done
        self.skipped += skipped
        current.counts.skipped += skipped
        if done and not self._is_checkpointed:
            current.advance()
        return np.concatenate(all_rows), np.concatenate(all_q)

    def review(self) -> None:
        """Call after requests have closed."""
        if self.current.check_for_drift():
            self.alarms += 1
            if self._settings.on_drift == "recalibrate":
                self.begin(self.generation + 1, drifted=True)
                return
        self.current.advance()

    def warm_start(self, sample: Sample) -> bool:
        """Says whether the sample was taken: only one a generation, and each only once."""
        current, risk = self.current, self.risk
        if self.has_used(sample) or current.counts.warm_start_labels:
            return False
        self.mark_used(sample)
        count, totals = len(sample.labels), np.zeros((2, risk.safe_index + 1))
        # A custom risk keeps a loss for each threshold.
        width = risk.safe_index if risk.label_kind == "custom" else sample.scores[0].size
        size = max(min(_LARGEST_SAMPLE_CELLS // width, _LARGEST_CHUNK), 1)
        for start in range(0, count, size):
            part = slice(start, start + size)
            scores, labels = sample.scores[part], sample.labels[part]
            raw_losses = risk.raw_losses(scores, risk.read_labels(sample.items[part], labels))
            totals += risk.totals(risk.breakpoints(scores), raw_losses)
            current.warm_start(scores, raw_losses, count)
        current.finish_warm_start(totals)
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
        return [*self.risk.fingerprint, self.confidence, settings.mode, settings.missing_labels]

    def snapshot(self) -> dict[str, Any]:
        return {
            "key": list(self.key),
            "fingerprint": self.fingerprint,
            "generation": self.generation,
            "drifted": self.drifted,
            "totals": [self.skipped, self.alarms],
            "used_samples": list(self._used_samples),
            "before_alarm": self.before_alarm and asdict(self.before_alarm),
            "current": self.current.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.skipped, self.alarms = state["totals"]
        is_same = state["fingerprint"] == self.fingerprint
        # Under other settings the rows test another claim, so they may count for that one too.
        self._used_samples = list(state["used_samples"]) if is_same or self.alarms else []
        if is_same:
            self.begin(state["generation"], drifted=state["drifted"])
            self.current.restore(state["current"])
            self.before_alarm = state["before_alarm"] and ServedFigures(**state["before_alarm"])
        else:
            self.begin(state["generation"] + 1)
            self.dropped_requests += len(state["current"]["pending"].get("items", ()))


def _pick(column: Items, rows: Ints) -> list[Any]:
    if isinstance(column, np.ndarray) and column.ndim == 1:
        return column[rows].tolist()  # type: ignore[no-any-return]
    return [column[row] for row in rows.tolist()]
