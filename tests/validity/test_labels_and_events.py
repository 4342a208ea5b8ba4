"""The promise, however labels and events arrive."""

from dataclasses import replace

import numpy as np
import pytest

from rcps_ops import Calibrator
from rcps_ops.core.heuristics.rate_limit import LabelRate, LabelRateLimiter
from tests.validity.harness import (
    MOST_UNSAFE,
    assert_valid,
    binary_world,
    errors_never,
    errors_slow,
    highest_risks,
)


def test_instant_labels():
    assert_valid(highest_risks(binary_world()))


def test_errors_ten_times_as_slow_as_the_rest():
    assert_valid(highest_risks(binary_world(), delay=errors_slow, rounds=10, events=120), 0.1)


def test_errors_that_are_never_answered():
    assert_valid(highest_risks(binary_world(), delay=errors_never))


def test_a_badly_miscalibrated_model():
    # It gives an event with an even chance a score of 0.92.
    world = binary_world(lambda chance: chance**0.125, lambda t: (1 - t**8) ** 2 / 2, boundary=0.92)
    assert_valid(highest_risks(world))


def test_scores_of_exactly_0_and_1():
    world = binary_world(
        lambda chance: np.where(chance > 0.7, 1, np.where(chance < 0.3, 0, chance)),
        lambda t: (1 - np.clip(t, 0.3, 0.7)) ** 2 / 2 * (t < 1),
        boundary=0.5,
    )
    assert_valid(highest_risks(world))


class SeesEverythingTwice(Calibrator):
    def observe(self, scores, ids, **options):
        half = len(ids) // 2
        requests = super().observe(np.r_[scores, scores[:half]], np.r_[ids, ids[:half]], **options)
        assert not super().observe(scores[half:], ids[half:], **options).ids
        return requests


def test_every_event_delivered_twice():
    assert_valid(highest_risks(binary_world(), make=SeesEverythingTwice))


@pytest.mark.filterwarnings("ignore:events were skipped")
def test_a_queue_that_keeps_filling_up():
    shares = highest_risks(binary_world(), delay=errors_slow, max_pending=60, rounds=10)
    assert_valid(shares, 0.1)


class PacedThroughSwings(Calibrator):
    """A batch comes after anything from no time, as in a backlog, to ten minutes."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._rate_limiter, self._now = LabelRateLimiter(), 1.0
        self._gaps = iter([0, 600, 60, 0, 600, 600, 60, 60, 600, 600])

    def observe(self, scores, ids, **options):
        self._now += next(self._gaps)
        self.budget = self._rate_limiter.grant(LabelRate(1000, 3600), len(ids), self._now)
        requests = super().observe(scores, ids, **options)
        self._rate_limiter.correct(len(requests.ids) - self.budget * len(ids))
        return requests


def test_a_budget_by_the_hour():
    assert_valid(highest_risks(binary_world(), make=PacedThroughSwings, rounds=10))


def test_a_budget_by_the_hour_with_errors_that_are_never_answered():
    assert_valid(
        highest_risks(binary_world(), make=PacedThroughSwings, delay=errors_never, rounds=10)
    )


class SettlesOnArrival:
    """Deliberately wrong: an event counts once its label comes, as if it had just been asked."""

    def __init__(self, risk, budget, **options):
        self._inner, self._scores = Calibrator(risk, policy="all", **options), {}
        self._asker = Calibrator(risk, policy="uniform", budget=budget, **options)

    def observe(self, scores, ids, **options):
        self._scores.update(zip(ids.tolist(), scores, strict=True))
        return self._asker.observe(scores, ids)

    def settle(self, ids, labels):
        self._inner.observe([self._scores[event_id] for event_id in ids], ids)
        self._inner.settle(ids, labels)

    @property
    def threshold(self):
        return self._inner.threshold


def test_the_harness_catches_settling_labels_as_they_arrive():
    shares = highest_risks(
        binary_world(), make=SettlesOnArrival, delay=errors_slow, rounds=10, events=120
    )
    assert np.sum(shares > 1) > MOST_UNSAFE


class ReviewsHighScores(Calibrator):
    """Reviews cover the boundary, so the bets there are as large as with every label."""

    def observe(self, scores, ids, **options):
        is_reviewed = scores > 0.45
        requests = super().observe(scores, ids, reviewed=is_reviewed, **options)
        rows = np.union1d(requests.rows, np.flatnonzero(is_reviewed))
        return replace(requests, rows=rows, ids=ids[rows].tolist())


def test_reviews_that_decide_nearly_alone():
    assert_valid(highest_risks(binary_world(), make=ReviewsHighScores, budget=0.15), useful=0.55)
