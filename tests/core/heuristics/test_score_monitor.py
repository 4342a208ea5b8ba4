"""Dependence among the scores is noticed, and independent scores are left in peace."""

import numpy as np
import pytest

from rcps_ops.core.heuristics.score_monitor import ScoreMonitor

COUNT = 40_000
TIME = np.arange(COUNT)
DEPENDENT = {
    "runs": lambda rng: np.repeat(rng.random(COUNT // 20), 20),
    "a cycle": lambda rng: rng.normal(0.5 * np.sin(TIME / 130)),
    "sorted": lambda rng: np.sort(rng.random(COUNT)),
    "a trend": lambda rng: rng.normal(0.5 * TIME / COUNT),
}
INDEPENDENT = {
    "uniform": lambda rng: rng.random(COUNT),
    "heavy tails": lambda rng: rng.standard_cauchy(COUNT),
    "nearly all 0": lambda rng: (rng.random(COUNT) < 0.002) * 1.0,
    "two values": lambda rng: (rng.random(COUNT) < 0.1) * 1.0,
    "constant": lambda rng: np.ones(COUNT),
}


def verdicts(scores, batches=20):
    monitor = ScoreMonitor()
    return [monitor.add(part) or monitor.is_dependent for part in np.array_split(scores, batches)]


@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependence_is_noticed_and_shuffling_ends_it(kind):
    rng = np.random.default_rng(0)
    scores = DEPENDENT[kind](rng)
    assert verdicts(scores)[-1]
    assert not any(verdicts(rng.permutation(scores)))


@pytest.mark.parametrize("kind", INDEPENDENT)
def test_independent_scores_raise_nothing(kind):
    rng = np.random.default_rng(0)
    assert not any(any(verdicts(INDEPENDENT[kind](rng))) for _ in range(10))


def test_the_size_of_the_batches_leaves_no_trace():
    scores, whole, parts = np.random.default_rng(0).random(5000), ScoreMonitor(), ScoreMonitor()
    whole.add(scores)
    for part in np.array_split(scores, 701):
        parts.add(part)
    np.testing.assert_equal(whole.snapshot(), parts.snapshot())
