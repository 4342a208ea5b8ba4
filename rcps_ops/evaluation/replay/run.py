"""Run the service's calibrator over a labelled file, for one policy or several."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import median_low

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.progress import Progress, ThresholdState
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.reporting.summary import Band
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Mode, Settings
from rcps_ops.evaluation.annotator import Annotator
from rcps_ops.evaluation.findings import Findings
from rcps_ops.evaluation.traffic import thinned
from rcps_ops.evaluation.trial import Step, batch_sizes, current_step, run_stream, run_trial
from rcps_ops.evaluation.truth import RiskCurve, with_threshold
from rcps_ops.io.datasets import Dataset


@dataclass(frozen=True, kw_only=True)
class ReplaySettings(Settings):
    """A model's settings, and how to run the replay."""

    segments: tuple[str, ...] = ()
    budget: float
    initial_threshold: float | None
    horizon: float | None
    threshold_range: tuple[float, float] | None
    max_flagged_share: float | None
    compared: list[str]
    """The policies that run beside `policy`, which is the one to report on."""
    compares_modes: bool
    """Whether the other mode also runs, for the first risk alone. It needs `in_order`."""
    trials: int | None
    """None is one pass over the file. Trials draw rows with replacement, and need `max_labels`."""
    in_order: bool
    max_labels: int | None
    label_delay: float
    label_loss: float
    label_timeout: float | None
    seed: int

    @property
    def share_labelled(self) -> float:
        return self.effective_budget(self.budget)

    @property
    def other_mode(self) -> Mode:
        return "certify" if self.mode == "track" else "track"

    def by_policy(self) -> dict[str, "ReplaySettings"]:
        """The settings of each policy's runs, with the one to report on first."""
        return {policy: replace(self, policy=policy) for policy in (self.policy, *self.compared)}


@dataclass(frozen=True)
class Trial:
    """One run of one policy."""

    steps: list[Step]
    states: dict[ThresholdKey, ThresholdState]
    """Every threshold at the end. The first is the one that the steps follow."""
    bands: dict[str | None, Band]
    """By segment, if two thresholds make a three-way decision."""

    @property
    def state(self) -> ThresholdState:
        return next(iter(self.states.values()))

    def thresholds(self, key: ThresholdKey | None = None) -> list[float]:
        """One threshold at each step, by default the first."""
        return [
            step.others.get(key, step.threshold) if key else step.threshold for step in self.steps
        ]

    @property
    def last(self) -> Step:
        return self.steps[-1]

    @property
    def alarms(self) -> list[Step]:
        """The steps at which a drift alarm began a new generation."""
        return [now for then, now in pairwise(self.steps) if now.generation > then.generation]


@dataclass(frozen=True)
class Saving:
    """The paid labels after which a threshold was certified."""

    threshold: float
    labels: int
    labels_without_reviews: int


@dataclass(frozen=True)
class Replay:
    """The finished trials, with what is needed to judge them."""

    name: str
    settings: ReplaySettings
    data: Dataset
    """The rows that are judged. In the file's order, they are the events that were replayed."""
    findings: Findings
    truths: dict[str | None, RiskCurve]
    """By the threshold's name, which is None if there is one risk."""
    trials: dict[str, list[Trial]]
    """By policy, in the order of the settings."""
    other_mode: Trial | None = None
    without_reviews: list[Trial] = field(default_factory=list)
    """If any event was reviewed, the first policy's trials again with no free labels."""

    @property
    def truth(self) -> RiskCurve:
        """For the first risk."""
        return next(iter(self.truths.values()))

    @property
    def confidence(self) -> float:
        """Of each threshold, as several may divide the confidence among them."""
        return self.settings.confidence_of_each(len(self.truths))

    @property
    def has_several_thresholds(self) -> bool:
        return len(self.main[0].states) > 1

    @property
    def main(self) -> list[Trial]:
        return self.trials[self.settings.policy]

    @property
    def threshold(self) -> float:
        """The final threshold to report."""
        return self.median_threshold(self.main)

    def truth_between(self, start: int, stop: int) -> RiskCurve:
        """What thresholds do on a range of the file's rows."""
        return RiskCurve(self.truth.risk, self.data.take(slice(start, stop)))

    def median_threshold(self, trials: list[Trial]) -> float:
        """The median final threshold, or the more conservative of the middle two."""
        ranked = sorted((trial.last.threshold for trial in trials), key=self.truth.index_of)
        return ranked[len(ranked) // 2]

    def was_ever_unsafe(self, trial: Trial) -> bool:
        """In certify, an initial threshold does not count, since nothing is promised of it."""
        steps = (s for s in trial.steps if s.is_certified or self.settings.mode == "track")
        return not all(self.truth.meets_target(step.threshold) for step in steps)

    def saving(self) -> Saving | None:
        """In certify, at the best threshold that the runs with and without reviews both reach."""
        if not self.without_reviews or self.settings.mode == "track":
            return None
        both = (self.main, self.without_reviews)
        index_of = self.truth.index_of
        threshold = max(map(self.median_threshold, both), key=index_of)

        def labels_needed(trial: Trial) -> float:
            reached = (
                step.labels
                for step in trial.steps
                if step.is_certified and index_of(step.threshold) <= index_of(threshold)
            )
            return next(reached, math.inf)

        needed = [median_low(map(labels_needed, trials)) for trials in both]
        if math.inf in needed or not self.truth.is_useful(threshold):
            return None
        return Saving(threshold, *map(int, needed))

    def serves_initial(self, step: Step) -> bool:
        """Whether certify serves the user's own threshold, uncertified."""
        return not step.is_certified and step.threshold == self.settings.initial_threshold


Risks = Mapping[str | None, Risk]
"""By the threshold's name, which is None if there is one risk."""


def make_calibrator(risks: Risks, settings: ReplaySettings, trial: int = 0) -> Calibrator:
    named = {name: risk for name, risk in risks.items() if name is not None}
    initial: float | dict[str, float] | None = settings.initial_threshold
    if named and settings.initial_threshold is not None:
        initial = dict.fromkeys(named, settings.initial_threshold)
    return Calibrator(
        named or risks[None],
        confidence=settings.confidence,
        budget=settings.budget,
        policy=settings.policy,
        predictor=settings.predictor if settings.policy == "learned" else None,
        seed=f"{settings.seed}/{trial}",
        mode=settings.mode,
        initial_threshold=initial,
        horizon=settings.horizon,
        missing_labels=settings.missing_labels,
        segments=settings.segments or False,
        joint_confidence=settings.joint_confidence,
        reviewed=settings.reviewed,
        max_weight=settings.max_weight and 1.0,  # The data's weights are already shares of it.
        threshold_range=settings.threshold_range,
        max_flagged_share=settings.max_flagged_share,
    )


def _drawing(
    data: Dataset, settings: ReplaySettings, rng: np.random.Generator
) -> Callable[[int], Ints]:
    rows = len(data.items)
    if data.sample_weights is not None:
        totals = data.sample_weights.cumsum()
        return lambda count: totals.searchsorted((1 - rng.random(count)) * totals[-1])
    if settings.trials:
        return lambda count: rng.integers(rows, size=count, dtype=np.intp)
    left = np.arange(rows) if settings.in_order else rng.permutation(rows)

    def draw(count: int) -> Ints:
        nonlocal left
        drawn = left[:count]
        left = left[count:]
        return drawn

    return draw


def _steps(
    calibrator: Calibrator,
    keys: list[ThresholdKey],
    data: Dataset,
    settings: ReplaySettings,
    trial: int,
) -> Iterator[Step]:
    # Every policy meets the same rows in the same order, so that the comparison is fair.
    rows_seed, annotator_seed = np.random.SeedSequence([settings.seed, trial]).spawn(2)
    rows = len(data.items)
    draw = _drawing(data, settings, np.random.default_rng(rows_seed))
    annotator = Annotator(
        settings.label_delay,
        settings.label_loss,
        annotator_seed,
        only_positives=settings.missing_labels == "negative",
        timeout=settings.label_timeout,
    )
    if settings.mode == "certify" and len(keys) == 1:
        return run_trial(calibrator, data, draw, [settings.max_labels or rows], annotator)
    size = batch_sizes(rows, settings.share_labelled, len(keys), settings.mode)
    most = settings.max_labels or math.inf
    return run_stream(calibrator, data, draw(rows), size, annotator, most)


def _run(
    risks: Risks,
    data: Dataset,
    settings: ReplaySettings,
    trial: int,
    on_progress: Callable[[float], None],
) -> Trial:
    calibrator = make_calibrator(risks, settings, trial)
    segments = (None, *settings.segments)
    keys = [ThresholdKey(name, segment) for name in risks for segment in segments]
    steps = [current_step(calibrator)]
    for step in _steps(calibrator, keys, data, settings, trial):
        steps.append(step)
        of_labels = min(step.labels / (settings.max_labels or len(data.items)), 1)
        on_progress(max(of_labels, 0 if settings.trials else step.rows / len(data.items)))
    bands = {}
    for segment in segments:
        band = calibrator.band(segment)
        if band is not None:
            bands[segment] = band
    states = {}
    for key in keys:
        state = calibrator.get(name=key.name, segment=key.segment)
        assert state is not None, "a listed segment always has a threshold"
        states[key] = state
    found = Trial(steps, states, bands)
    if settings.mode == "certify" and len(keys) == 1:
        found.states[keys[0]] = replace(found.state, progress=_without_repeated_rows(found))
    return found


def _without_repeated_rows(trial: Trial) -> Progress:
    """The final progress, in which only rows that were never offered again count as skipped.

    `run_trial` cuts a batch at its limit on labels, and offers the remaining rows again. The
    calibrator counts those as skipped too.
    """
    starts = [0, *(step.skipped for step in trial.alarms)]

    def uncovered(skipped: int) -> dict[str, int]:
        return {"skipped": skipped} if skipped else {}

    progress = trial.state.progress
    before = progress.before_alarm
    if before:
        before = replace(before, uncovered_events=uncovered(starts[-1] - starts[-2]))
    return replace(
        progress,
        skipped=trial.last.skipped,
        uncovered_events=uncovered(trial.last.skipped - starts[-1]),
        before_alarm=before,
    )


def _in_other_mode(settings: ReplaySettings) -> ReplaySettings:
    # The other mode has one threshold, and so no band to review.
    reviewed = None if settings.reviewed == "review" else settings.reviewed
    return replace(
        settings,
        mode=settings.other_mode,
        horizon=None,
        max_labels=None,
        segments=(),
        joint_confidence=False,
        reviewed=reviewed,
    )


def replay(
    name: str,
    risks: Risks,
    data: Dataset,
    findings: Findings,
    settings: ReplaySettings,
    on_progress: Callable[[float], None],
) -> Replay:
    """`on_progress` is told the share of the work that is done."""
    events = data if settings.trials else thinned(data, settings.seed)
    has_reviews = bool(settings.reviewed) or data.has_reviews
    by_policy = settings.by_policy()
    repeats = range(settings.trials or 1)
    runs = (len(by_policy) + has_reviews) * len(repeats) + settings.compares_modes
    done = 0

    def run_trials(risks: Risks, rows: Dataset, settings: ReplaySettings) -> list[Trial]:
        nonlocal done
        trials = []
        for trial in repeats:
            trials.append(_run(risks, rows, settings, trial, on_run_progress))
            done += 1
        return trials

    def on_run_progress(share: float) -> None:
        on_progress((done + share) / runs)

    trials = {policy: run_trials(risks, events, own) for policy, own in by_policy.items()}
    other_mode = None
    if settings.compares_modes:
        first: Risks = {None: next(iter(risks.values()))}
        served = events.take(slice(trials[settings.policy][0].last.rows))
        [other_mode] = run_trials(first, served, _in_other_mode(settings))
    without_reviews = []
    if has_reviews:
        unmarked = replace(events, reviewed=None)
        without_reviews = run_trials(risks, unmarked, replace(settings, reviewed=None))
    truths = {
        key: RiskCurve(with_threshold(risk, settings.initial_threshold), data)
        for key, risk in risks.items()
    }
    judged = events if settings.in_order else data
    return Replay(name, settings, judged, findings, truths, trials, other_mode, without_reviews)
