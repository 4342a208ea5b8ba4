"""The guarantee of certify with warm starts, excluded and late labels, and shared draws."""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.proof.bounds import wealth
from rcps_ops.core.proof.control import controller
from tests.support.populations import POPULATIONS
from tests.validity.harness import (
    ALPHA,
    MOST_UNSAFE,
    assert_valid,
    binary_world,
    highest_risks,
    population_world,
)
from tests.validity.stopping import most_failures, run_until_decided

FEWER_RUNS = 80
MOST_OF_FEWER = most_failures(FEWER_RUNS, ALPHA)


def warm_started(world, rows):
    def make(risk, seed, **options):
        calibrator = Calibrator(risk, seed=seed, **options)
        calibrator.warm_start(*world.draw(np.random.default_rng([seed, 1]), rows))
        return calibrator

    return make


@pytest.mark.parametrize("name", ["false_negative_rate", "false_discovery_rate", "missed_labels"])
def test_a_warm_start_and_then_a_stream(name):
    world = population_world(POPULATIONS[name], near=0.3)
    assert_valid(highest_risks(world, make=warm_started(world, 300), rounds=1, events=400), 0.6)


def test_the_harness_catches_rows_that_count_twice():
    world = binary_world()

    def make(risk, seed, **options):
        calibrator = Calibrator(risk, seed=seed, **options)
        rows = world.draw(np.random.default_rng([seed, 1]), 300)
        calibrator.warm_start(*(np.tile(column, 9) for column in rows))
        return calibrator

    assert np.sum(highest_risks(world, make=make, rounds=1, events=10) > 1) > MOST_UNSAFE


class ExpiresAtOnce(Calibrator):
    def observe(self, scores, ids, **options):
        requests = super().observe(scores, ids, **options)
        self.expire(np.inf)
        return requests


def test_labels_that_all_come_after_their_deadline():
    assert_valid(highest_risks(binary_world(), make=ExpiresAtOnce, rounds=3, events=400))


def unsafe_runs_with_skips():
    """Annotators skip every score under 0.4. Such events are never flagged, and hardly sampled."""

    def answered_risk(threshold):
        return (1 - max(threshold, 0.4)) ** 2 / 2 / 0.6

    risk = make_risk("false_positive", answered_risk(0.7) - 1e-9, grid_size=100)

    def is_unsafe(seed):
        rng = np.random.default_rng(seed)
        calibrator = Calibrator(
            risk, confidence=1 - ALPHA, budget=0.3, missing_labels="exclude_skipped", seed=seed
        )
        for _ in range(4):
            scores = rng.random(1500)
            rows = (requests := calibrator.observe(scores)).rows
            labels = np.where(scores < 0.4, None, rng.random(1500) < scores)
            calibrator.settle(requests.ids, labels[rows])
        assert answered_risk(calibrator.threshold) > 0.3 * risk.target
        return answered_risk(calibrator.threshold) > risk.target

    return sum(run_until_decided(is_unsafe, FEWER_RUNS, ALPHA))


def test_skipped_events_are_left_out_of_the_risk():
    assert unsafe_runs_with_skips() <= MOST_OF_FEWER


def test_the_harness_catches_skips_that_leave_only_the_numerator(monkeypatch):
    """Deliberately wrong: a skip counts as θ only where the event could have been an error."""

    def excluded(risk, records):
        payoffs = wealth._payoffs(risk, records, np.array([[risk.target, 0.0]]))
        levels = np.concatenate(wealth._moments(payoffs))
        return wealth.Increments(records, records["breakpoint"][:, None], levels)

    monkeypatch.setattr(controller, "with_exclusions", lambda risk: risk)
    monkeypatch.setattr(wealth.Increments, "excluded", excluded)
    assert unsafe_runs_with_skips() > MOST_OF_FEWER


def test_named_thresholds_and_tiny_segments_hold_together_on_shared_draws():
    # In each segment, a score s is positive with the probability s ** power.
    powers = {"large": 1, "small": 2, "tiny": 3}
    shares = {"large": 0.9, "small": 0.09, "tiny": 0.01}

    def true_risk(name, segment, threshold):
        if segment is None:
            return sum(share * true_risk(name, each, threshold) for each, share in shares.items())
        power = powers[segment] + 1
        passed = threshold**power / power
        return passed if name == "approve" else 1 - threshold - (1 / power - passed)

    risks = {
        "approve": make_risk("false_negative", 0.125 - 1e-9, grid_size=100),
        "block": make_risk("false_positive", 0.125 - 1e-9, grid_size=100),
    }
    unsafe = certified_tiny = 0
    for seed in range(FEWER_RUNS):
        rng = np.random.default_rng(seed)
        options = {"segments": list(powers), "joint_confidence": True, "seed": seed}
        calibrator = Calibrator(risks, confidence=1 - ALPHA, budget=0.1, **options)
        for size in (1000, 4000, 5000):
            scores, picks = rng.random(size), rng.choice(3, size, p=list(shares.values()))
            requests = calibrator.observe(scores, segments=np.array(list(powers))[picks])
            calibrator.settle(
                requests.ids, (rng.random(size) < scores ** (picks + 1))[requests.rows]
            )
        states = [
            calibrator.get(name=name, segment=each) for name in risks for each in (None, *powers)
        ]
        unsafe += any(
            true_risk(each.name, each.segment, each.threshold) > 0.125 - 1e-9 for each in states
        )
        certified_tiny += states[3].status == "certified"
    assert unsafe <= MOST_OF_FEWER
    assert certified_tiny > FEWER_RUNS / 2, "the tiny segment got too few labels to prove anything"
