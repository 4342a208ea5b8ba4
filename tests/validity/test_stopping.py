"""Stopping early costs the simulations next to none of their power, by exact calculation."""

import numpy as np
import pytest
from scipy.stats import binom

from tests.validity import harness, test_evidence, test_tracking
from tests.validity.stopping import LEVEL, is_decided, most_failures, run_until_decided


def chance_of_being_caught(chances, runs, alpha):
    """For each chance of failure, summed over every path that the count of failures can take."""
    most, caught = most_failures(runs, alpha), np.zeros(len(chances))
    going = np.zeros((most + 2, len(chances)))  # by the failures so far
    going[0] = 1
    for done in range(1, runs + 1):
        going = going * (1 - chances) + np.roll(going, 1, axis=0) * chances
        caught += going[most + 1]
        going[[is_decided(count, done, runs, alpha, most) for count in range(most + 2)]] = 0
    assert not going.any()
    return caught


@pytest.mark.parametrize(
    ("runs", "alpha"),
    [
        (harness.RUNS, harness.ALPHA),
        (test_evidence.FEWER_RUNS, harness.ALPHA),
        (test_tracking.RUNS, test_tracking.ALPHA),
    ],
)
def test_a_wrong_method_is_caught_as_often_as_by_all_the_runs(runs, alpha):
    chances = np.linspace(alpha, 1, 1000)
    by_all_runs = binom.sf(most_failures(runs, alpha), runs, chances)
    caught = chance_of_being_caught(chances, runs, alpha)
    assert caught == pytest.approx(by_all_runs, abs=LEVEL)
    assert caught[0] <= LEVEL


@pytest.mark.parametrize(
    ("fails", "expected"),
    [(lambda seed: False, 58), (lambda seed: True, 65), (lambda seed: seed % 10 == 0, 374)],
    ids=["proven below α", "too many failures", "too few runs left"],
)
def test_the_seeds_run_in_order_until_the_result_is_known(fails, expected):
    assert run_until_decided(int, 400, 0.1, fails) == list(range(expected))
