"""Judge a replay's thresholds by the file's labels: by mode, by segment and by risk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Bools, Ints
from rcps_ops._util.text import printable
from rcps_ops.core.progress import ThresholdState
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.reporting.summary import Band
from rcps_ops.core.risks.rules import RULES
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.traffic import frequencies
from rcps_ops.evaluation.truth import RiskCurve, ServedLosses, ServedSummary

FIXED = "fixed"
HINDSIGHT = "hindsight"


@dataclass(frozen=True)
class ThresholdOutcome:
    """One of several thresholds, on the rows that it is for. None stands for no rows."""

    key: ThresholdKey
    truth: RiskCurve
    state: ThresholdState
    own: ServedSummary | None
    under_overall: ServedSummary | None
    """The same rows under the threshold for all events."""

    @property
    def title(self) -> str:
        return "(all rows)" if self.key.segment is None else printable(self.key.segment)


@dataclass(frozen=True)
class BandOutcome:
    """A three-way decision, on the rows of one segment or on all."""

    segment: str | None
    band: Band
    review_share: float | None
    """The share of the rows that were neither approved nor blocked."""


@dataclass(frozen=True)
class ReplayOutcome:
    """A replay, with what its thresholds did to the rows.

    Rows read in order are judged at the thresholds that they were served with, and shuffled rows
    at the final ones.
    """

    replay: Replay
    served: dict[str, ServedSummary]
    """For rows in order: by mode, and for two fixed thresholds. The replay's own mode is first."""
    thresholds: list[ThresholdOutcome]
    """Empty if there is only one."""
    bands: list[BandOutcome]


def judge(replay: Replay) -> ReplayOutcome:
    wants_served = replay.settings.mode == "track" or replay.settings.compares_modes
    served = _side_by_side(replay) if wants_served else {}
    if not replay.has_several_thresholds:
        return ReplayOutcome(replay, served, [], [])
    rows = _rows_by_segment(replay)
    thresholds = [each for name in replay.truths for each in _judge_thresholds(replay, name, rows)]
    bands = [
        BandOutcome(segment, band, _review_share(replay, segment, band, rows[segment]))
        for segment, band in replay.main[0].bands.items()
    ]
    return ReplayOutcome(replay, served, thresholds, bands)


def _indices(
    replay: Replay, trial: Trial, key: ThresholdKey | None = None, rows: Ints | None = None
) -> Ints:
    """The grid index at which each of these rows is judged. The default is every row read."""
    truth = replay.truths[key.name] if key else replay.truth
    path = np.array([truth.index_of(threshold) for threshold in trial.thresholds(key)])
    rows = np.arange(trial.last.rows) if rows is None else rows
    if not replay.settings.in_order:
        return np.full(len(rows), path[-1])
    return path[np.searchsorted([step.rows for step in trial.steps], rows, "right") - 1]


def _side_by_side(replay: Replay) -> dict[str, ServedSummary]:
    settings = replay.settings
    truth = replay.truth
    [main] = replay.main
    rows = main.last.rows

    def served(indices: Ints) -> ServedSummary:
        return ServedLosses(truth.risk, replay.data, indices).summarise()

    trials = {str(settings.mode): main}
    if replay.other_mode:
        trials[settings.other_mode] = replay.other_mode
    fixed = settings.initial_threshold
    if fixed is None:
        fixed = replay.truth_between(0, max(rows // 10, 1)).best
    best = truth.best if rows == truth.rows else replay.truth_between(0, rows).best
    found = {name: served(_indices(replay, trial)) for name, trial in trials.items()}
    for name, threshold in ((FIXED, fixed), (HINDSIGHT, best)):
        found[name] = served(np.full(rows, truth.index_of(threshold)))
    for policy, compared in replay.trials.items():
        if settings.mode == "track" and policy != settings.policy:
            found[f"track, {policy}"] = served(_indices(replay, compared[0]))
    return found


def _rows_by_segment(replay: Replay) -> dict[str | None, Ints]:
    count = replay.main[0].last.rows if replay.settings.in_order else replay.truth.rows
    numbers: dict[str | None, int] = {name: n for n, name in enumerate(replay.settings.segments)}
    names = (replay.data.segments or [])[:count] if numbers else []
    codes = np.array([numbers.get(name, -1) for name in names], np.int32)
    by_segment = {name: np.flatnonzero(codes == number) for name, number in numbers.items()}
    return {None: np.arange(count)} | by_segment


def _judge_thresholds(
    replay: Replay, name: str | None, rows_by_segment: dict[str | None, Ints]
) -> Iterator[ThresholdOutcome]:
    truth = replay.truths[name]
    [trial] = replay.main
    indices = _indices(replay, trial, ThresholdKey(name), rows_by_segment[None])
    own = overall = ServedLosses(truth.risk, replay.data, indices.copy())
    if replay.settings.segments:
        for segment in replay.settings.segments:
            rows = rows_by_segment[segment]
            indices[rows] = _indices(replay, trial, ThresholdKey(name, segment), rows)
        own = ServedLosses(truth.risk, replay.data, indices)
    for each, rows in rows_by_segment.items():
        key = ThresholdKey(name, each)
        under_overall = overall.summarise(rows) if len(rows) else None
        found = own.summarise(rows) if each is not None and len(rows) else under_overall
        yield ThresholdOutcome(key, truth, trial.states[key], found, under_overall)


def _review_share(replay: Replay, segment: str | None, band: Band, rows: Ints) -> float | None:
    counts = frequencies(replay.data)[rows]
    if not counts.any():
        return None
    scores = replay.truth.risk.read(replay.data.items)[rows].ravel()

    def flags(name: str | None) -> Bools:
        risk = replay.truths[name].risk
        indices = _indices(replay, replay.main[0], ThresholdKey(name, segment), rows)
        return RULES[risk.rule].decide(scores, risk.thresholds[indices])  # type: ignore[arg-type]

    return float(np.average(flags(band.approve) & ~flags(band.block), weights=counts))
