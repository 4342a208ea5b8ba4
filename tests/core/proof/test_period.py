"""The interval for a period holds the risk really served."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import binom

from rcps_ops.core.proof.bounds.bet_mixture import BET_WEIGHTS, BETS, N_BETS, first_usable_bets
from rcps_ops.core.proof.bounds.period import BETWEEN, CAN_ERR, SAFE, Period, SampledEvents

RECALL = (None, (False, True))
MEAN = ((1.0, 1.0), (True, True))
ANSWERED_MEAN = (None, (True, True))


def period_of(kind, sides, q, weights, errors, successes, is_sampled, is_answered=None):
    sums = np.zeros((3, N_BETS + 1))
    np.add.at(sums, (sides, first_usable_bets(q, weights)), weights)
    is_answered = is_sampled if is_answered is None else is_answered
    terms = (np.array([each, each], float) for each in (errors, successes))
    return Period(
        sums, SampledEvents(sides, q, weights, is_answered, *terms).take(is_sampled), *kind
    )


@pytest.mark.parametrize("kind", [RECALL, MEAN], ids=["recall", "mean"])
def test_over_every_sample_each_end_fails_with_at_most_half_of_alpha(kind):
    """Only the numbers of errors and of successes that are sampled matter, so all can be tried."""
    counts, chances, alpha = (60, 140), (0.3, 0.1), 0.8
    is_error = np.repeat([True, False], counts)
    q = np.repeat(chances, counts)
    sides = np.where(is_error, CAN_ERR, SAFE)
    place = np.concatenate([np.arange(count) for count in counts])
    too_high = too_low = tried = width = 0.0
    for errors, successes in product(range(6, 33), range(3, 29)):
        chance = binom.pmf([errors, successes], counts, chances).prod()
        is_sampled = place < np.where(is_error, errors, successes)
        period = period_of(kind, sides, q, np.ones(200), is_error, ~is_error, is_sampled)
        low, high = period.interval(alpha)
        tried += chance
        too_high += chance * (low > 0.3)
        too_low += chance * (high < 0.3)
        width += chance * (high - low)
    assert too_high + 1 - tried <= alpha / 2
    assert too_low + 1 - tried <= alpha / 2
    assert min(too_high, too_low) > 0.001, "an end that never fails at this level says nothing"
    assert width < 0.4


@pytest.mark.parametrize("kind", [RECALL, MEAN, ANSWERED_MEAN], ids=["recall", "mean", "answered"])
@pytest.mark.parametrize("silent", ["none", "errors", "successes"])
def test_it_holds_with_weights_a_flood_and_labels_that_go_missing_by_their_value(kind, silent):
    rng = np.random.default_rng(0)
    runs, alpha, size = 150, 0.2, 3000
    too_high = too_low = width = 0
    for _ in range(runs):
        sides = rng.choice([CAN_ERR, SAFE], size)
        weights = rng.uniform(0.05, 1, size)
        losses = rng.beta(0.2, 0.4, size)
        errors = losses * (sides == CAN_ERR)
        successes = losses - errors if kind is RECALL else 1 - errors
        draws = rng.random(size)
        q = 0.3 * weights
        # A flood thins out the sampling, the more so if few errors have been found.
        found = errors[:2500] @ (draws < q)[:2500]
        q[2500:] *= 0.02 if found < 70 else 0.3
        is_sampled = draws < q
        is_prone = {"none": False, "errors": errors > 0.5, "successes": successes > 0.5}[silent]
        is_answered = ~(is_prone & (rng.random(size) < 0.6))
        period = period_of(kind, sides, q, weights, errors, successes, is_sampled, is_answered)
        low, high = period.interval(alpha)
        truth = weights @ errors / (weights @ (errors + successes))
        too_high += low > truth
        too_low += high < truth
        width += (high - low) / runs
    assert max(too_high, too_low) <= binom.ppf(0.999, runs, alpha / 2)
    assert silent != "none" or width < 0.45


def test_at_each_end_the_mixture_of_bets_has_just_reached_two_over_alpha():
    size, seen, chance = 5000, 100, 0.125
    sides, ones, is_seen = np.full(size, CAN_ERR), np.ones(size), np.arange(size) < seen
    period = period_of(MEAN, sides, chance * ones, ones, is_seen, ~is_seen, is_seen)
    low, high = period.interval(0.05)
    usable = chance >= BETS
    with np.errstate(over="ignore"):
        below = seen * np.log1p(np.expm1(BETS) / chance) - BETS * low * size
    above = BETS * (high - 1) * size
    bets = BETS[usable]
    above[usable] = bets * high * size + seen * np.log1p(np.expm1(-bets) / chance)
    for exponents in (below, above):
        assert 40 <= np.exp(exponents) @ BET_WEIGHTS + 1 - BET_WEIGHTS.sum() <= 46


def test_with_every_label_it_closes_in_on_the_truth_and_open_requests_widen_both_ends():
    sides = np.repeat([CAN_ERR, BETWEEN, SAFE], [200, 100, 700])
    ones, is_error, everything = np.ones(1000), sides == CAN_ERR, np.ones(1000, bool)
    known = period_of(RECALL, sides, ones, ones, is_error, ~is_error, everything)
    assert known.estimate() == pytest.approx(0.2)
    assert known.interval(0.05) == pytest.approx((0.2, 0.2), abs=0.002)
    is_answered = sides != BETWEEN
    period = period_of(RECALL, sides, ones, ones, is_error, ~is_error, everything, is_answered)
    assert period.interval(0.05) == pytest.approx((0.2, 0.3), abs=0.002)
