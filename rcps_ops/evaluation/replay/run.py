"""Run the service's calibrator over a labelled file, for one policy or several."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.risks.base import Risk
from rcps_ops.evaluation.datasets import Dataset
from rcps_ops.evaluation.replay.risk_curve import RiskCurve
from rcps_ops.evaluation.trial import Annotator, Step, run_trial


@dataclass(frozen=True)
class Settings:
    """How to run a replay."""

    policies: list[str]
    """The policy to report on, then those to compare it with."""
    confidence: float = 0.95
    budget: float = 0.05
    predictor: str | None = None
    max_labels: int | None = None
    trials: int | None = None
    """None is one pass over the file. Trials draw rows with replacement, and need `max_labels`."""
    in_order: bool = False
    label_delay: float = 0
    label_loss: float = 0
    seed: int = 0


@dataclass(frozen=True)
class Trial:
    """One run of one policy."""

    steps: list[Step]

    @property
    def last(self) -> Step:
        return self.steps[-1]

    @property
    def alarms(self) -> list[Step]:
        """The steps at which a drift alarm began a new generation."""
        return [now for then, now in pairwise(self.steps) if now.generation > then.generation]


@dataclass(frozen=True)
class Replay:
    """The finished trials, with what is needed to judge them."""

    name: str
    settings: Settings
    data: Dataset
    truth: RiskCurve
    trials: dict[str, list[Trial]]
    """By policy, in the order of the settings."""

    @property
    def main(self) -> list[Trial]:
        return self.trials[self.settings.policies[0]]

    def truth_between(self, start: int, stop: int) -> RiskCurve:
        """What thresholds do on a range of the file's rows."""
        return RiskCurve(self.truth.risk, self.data.between(start, stop))

    def median_threshold(self, trials: list[Trial]) -> float:
        """The median final threshold, or the more conservative of the middle two."""
        falls = self.truth.safe_end < self.truth.risk.thresholds[0]
        ranked = sorted((trial.last.threshold for trial in trials), reverse=bool(falls))
        return ranked[len(ranked) // 2]

    def was_ever_unsafe(self, trial: Trial) -> bool:
        return not all(self.truth.meets_target(step.threshold) for step in trial.steps)


def make_calibrator(risk: Risk, settings: Settings, policy: str, trial: int = 0) -> Calibrator:
    return Calibrator(
        risk,
        confidence=settings.confidence,
        budget=settings.budget,
        policy=policy,
        predictor=settings.predictor if policy == "learned" else None,
        seed=f"{settings.seed}/{trial}",
    )


def _drawing(rows: int, settings: Settings, rng: np.random.Generator) -> Callable[[int], Ints]:
    if settings.trials:
        return lambda count: rng.integers(rows, size=count, dtype=np.intp)
    left = np.arange(rows) if settings.in_order else rng.permutation(rows)

    def draw(count: int) -> Ints:
        nonlocal left
        drawn, left = left[:count], left[count:]
        return drawn

    return draw


def _steps(
    risk: Risk, data: Dataset, settings: Settings, policy: str, trial: int
) -> Iterator[Step]:
    # Every policy meets the same rows in the same order, so that the comparison is fair.
    rows_seed, annotator_seed = np.random.SeedSequence([settings.seed, trial]).spawn(2)
    calibrator = make_calibrator(risk, settings, policy, trial)
    yield Step(0, 0, calibrator.threshold, calibrator.generation)
    yield from run_trial(
        calibrator,
        data,
        _drawing(len(data.items), settings, np.random.default_rng(rows_seed)),
        [settings.max_labels or len(data.items)],
        Annotator(settings.label_delay, settings.label_loss, annotator_seed),
    )


def replay(
    name: str, risk: Risk, data: Dataset, settings: Settings, on_progress: Callable[[float], None]
) -> Replay:
    """`on_progress` is told the share of the work that is done."""
    trials: dict[str, list[Trial]] = {policy: [] for policy in settings.policies}
    runs = [(policy, trial) for policy in trials for trial in range(settings.trials or 1)]
    for done, (policy, trial) in enumerate(runs):
        steps = []
        for step in _steps(risk, data, settings, policy, trial):
            steps.append(step)
            of_labels = step.labels / (settings.max_labels or len(data.items))
            of_rows = 0 if settings.trials else step.rows / len(data.items)
            on_progress((done + max(of_labels, of_rows)) / len(runs))
        trials[policy].append(Trial(steps))
    return Replay(name, settings, data, RiskCurve(risk, data), trials)
