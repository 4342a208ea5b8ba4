"""The paper's experiment: many trials of a policy, on a population whose true risk is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.risks import make_risk
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings
from rcps_ops.evaluation.trial import run_trial
from rcps_ops.io.datasets import Dataset

POLICY_ORDER = ("all", "uniform", "pretrain", "learned", "auto")
CONFIDENCE = 0.95
PAPER_BUDGET = 0.3
_STOP_SHARES = np.array([1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 25]) / 25


@dataclass(frozen=True)
class Population:
    """Trials draw rows with replacement, so the risk over all rows is the true risk."""

    risk: Risk
    data: Dataset

    @cached_property
    def curve(self) -> Floats:
        return self.risk.curve(self.data.items, self.data.labels)

    @property
    def best(self) -> int:
        """The index of the least conservative safe threshold."""
        return int(np.argmax(self.curve <= self.risk.target))


def paper_population(rows: int = 200_000) -> Population:
    """X uniform on [0, 1] and Y ~ Bernoulli(X), with false positives held at 0.1.

    The rows form a lattice, so their risk is the exact (1 − β)² / 2 to four decimals.
    """
    midpoints = np.arange(rows) + 0.5
    scores = midpoints / rows
    uniforms = midpoints * (5**0.5 - 1) / 2 % 1
    return Population(make_risk("false_positive", 0.1), Dataset(scores, uniforms < scores))


def stops_until(labels: int) -> list[int]:
    return sorted(set(np.ceil(np.round(_STOP_SHARES * labels, 6)).astype(int).tolist()))


@dataclass(frozen=True)
class Outcomes:
    """The tables have a row a trial, and a column for each number of labels in `stops`."""

    stops: list[int]
    thresholds: Floats
    slacks: Floats
    """The target, less the threshold's true risk."""
    events: Ints
    ever_unsafe: Bools

    @property
    def share_labelled(self) -> float:
        return self.stops[-1] / float(self.events[:, -1].mean())

    def slack_at(self, labels: int) -> tuple[float, float]:
        mean, error = mean_and_error(self.slacks[:, self.stops.index(labels)])
        return float(mean), float(error)


def mean_and_error(values: Floats | Bools) -> tuple[Floats, Floats]:
    """The mean over trials, and its standard error."""
    return values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5


def run_trials(
    population: Population,
    policy: str,
    stops: list[int],
    trials: int,
    *,
    budget: float = PAPER_BUDGET,
    seed: int = 0,
    predictor: str | None = None,
    after_trial: Callable[[], object] = lambda: None,
) -> Outcomes:
    risk = population.risk
    true_risks = dict(zip(risk.thresholds.tolist(), population.curve.tolist(), strict=True))
    table = []
    ever_unsafe = []
    for trial in range(trials):
        calibrator = Calibrator(
            risk,
            confidence=CONFIDENCE,
            budget=Settings(policy=policy).effective_budget(budget),
            policy=policy,
            predictor=predictor,
            seed=f"{seed}/{trial}",
        )
        # Policies get draws of their own, so that their standard errors add as independent ones.
        generator = np.random.default_rng([seed, trial, *policy.encode()])
        draw: Callable[[int], Any] = partial(generator.integers, 0, len(population.data.items))
        steps = list(run_trial(calibrator, population.data, draw, stops))
        at = {
            step.labels: (step.threshold, true_risks[step.threshold], step.events) for step in steps
        }
        table.append([at[stop] for stop in stops])
        ever_unsafe.append(max(true_risks[step.threshold] for step in steps) > risk.target)
        after_trial()
    thresholds, risks, events = np.moveaxis(np.array(table), -1, 0)
    return Outcomes(
        stops, thresholds, risk.target - risks, events.astype(np.intp), np.array(ever_unsafe)
    )
