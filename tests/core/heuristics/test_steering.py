"""Steering's control law, and what it serves where errors are rare."""

import math

import numpy as np
import pytest

from benchmarks.streams import PRECISION, RECALL, Stream
from rcps_ops import Calibrator
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.steering import Steering
from rcps_ops.core.proof.bounds.records import REQUEST_RECORD

ALLOWANCE = Allowance(1.0, 1.0)


def steering_with_labels(charge, delay=0.0):
    steering = Steering(0.1, ALLOWANCE)
    steering.restore(steering.snapshot() | {"denominator_share": 1.0})
    records = np.zeros(10, REQUEST_RECORD)
    records["breakpoint"] = 1
    records["w"] = 0.01
    records["q"] = 0.01 / charge
    steering.note_labels(records, np.full(10, delay))
    return steering


def counts_with_errors(error_indices, labels):
    errors = np.sum(np.arange(101) < np.reshape(error_indices, (-1, 1)), axis=0)
    return np.array([errors, np.full(101, labels)], float)


def test_the_memory_and_the_cap_count_real_labels():
    assert steering_with_labels(1).memory == pytest.approx(250)
    assert steering_with_labels(1, delay=100).memory == pytest.approx(450)
    assert steering_with_labels(0.02).memory == pytest.approx(5)
    assert steering_with_labels(0.02).cap == pytest.approx(0.02 * 112.5)


def test_the_cap_is_never_above_that_of_the_allowance():
    assert steering_with_labels(1, delay=1e6).cap == ALLOWANCE.cap


@pytest.mark.parametrize(
    ("errors", "debt", "owed"),
    [(94, 0, 0), (109, 0, 0.4), (0, 0, -0.25), (1000, 0, 1), (94, 9, 0), (94, 24.375, 0.4)],
)
def test_the_aim_repays_the_balance_or_the_debt_within_limits(errors, debt, owed):
    aim = steering_with_labels(1).update_aim((errors, 1000), debt)
    assert aim == pytest.approx(0.094 * math.exp(-owed))


def test_a_good_month_does_not_pay_for_a_bad_one():
    steering = steering_with_labels(1)
    steering.update_aim((0, 100_000), debt=0)
    assert steering.update_aim((94 + 9.375, 101_000), debt=0) == pytest.approx(0.094)


@pytest.mark.parametrize(
    ("error_indices", "labels", "chosen"),
    [
        ([60], 1, 50),
        ([60, 70], 9, 50),
        ([60, 70, 80], 11, 60),
        ([100] * 50, 50, 99),
        ([], 30, 50),
        ([20, 30, 40], 50, 30),
        ([40] * 10 + [60] * 10, 100, 50),
    ],
)
def test_the_threshold_moves_as_far_as_the_evidence_justifies(error_indices, labels, chosen):
    counts = counts_with_errors(error_indices, labels)
    assert Steering(0.1, ALLOWANCE).choose(counts, 0.099, 50, 0) == chosen


def test_the_threshold_stays_in_the_window_of_the_labels_that_have_come():
    steering = Steering(0.1, ALLOWANCE)
    records = np.zeros(1, REQUEST_RECORD)
    records["window_start"] = 30
    records["q"] = 1
    steering.note_labels(records, np.zeros(1))
    assert steering.choose(counts_with_errors([], 1000), 0.1, 50, 10) == 30


def test_the_state_of_format_2_keeps_its_delay():
    steering = Steering(0.1, ALLOWANCE)
    steering.restore([3.0, 100.0, 1.0, True])
    assert steering.memory == pytest.approx(450)


def rare_positives(size):
    rng = np.random.default_rng(0)
    scores = 1 / (1 + np.exp(5 - 2 * rng.normal(size=size)))
    return scores, (rng.random(size) < scores).astype(int)


def served_thresholds(stream, delay, seed=0):
    calibrator = Calibrator(
        stream.risk,
        mode="track",
        initial_threshold=stream.initial_threshold,
        budget=stream.budget,
        seed=seed,
    )
    return stream.serve(calibrator, delay)[0]


@pytest.mark.parametrize("factor", [50, 1 / 50])
def test_a_wrong_scale_of_scores_costs_next_to_nothing(factor):
    stream = Stream(*rare_positives(100_000), RECALL, 0.2, batch=1000, first_share=0.1)
    scaled = stream.with_odds(factor)
    risk, _, _, cost = stream.judge(served_thresholds(stream, delay=30))
    scaled_risk, _, safe, scaled_cost = scaled.judge(served_thresholds(scaled, delay=30))
    # The labels hold about 30 errors, so another seed would change the risk by about 0.18.
    assert scaled_risk == pytest.approx(risk, abs=0.18)
    assert scaled_cost == pytest.approx(cost, rel=0.25)
    assert not safe


def test_precision_answers_a_shift_within_tens_of_labelled_errors():
    scores, labels = rare_positives(200_000)
    rng = np.random.default_rng(1)
    is_new = (np.arange(200_000) >= 100_000) & (labels == 0) & (rng.random(200_000) < 0.01)
    scores[is_new] = rng.uniform(0.3, 0.6, is_new.sum())
    stream = Stream(scores, labels, PRECISION, 0.4, budget=0.01, batch=1000, first_share=0.2)
    thresholds = served_thresholds(stream, delay=2)
    errors, flagged = stream.losses(thresholds[110_000:], slice(110_000, None))
    unsteered = stream.losses(stream.initial_threshold, slice(110_000, None))
    assert unsteered[0].sum() / unsteered[1].sum() > 0.55
    standard_error = math.sqrt(0.4 * 0.6 / flagged.sum())
    assert errors.sum() / flagged.sum() < 0.4 + 3 * standard_error


def test_the_threshold_relaxes_past_a_large_group_of_equal_scores():
    rng = np.random.default_rng(0)
    scores = rng.choice([0.1, 0.6, 0.9], 40_000, p=[0.79, 0.2, 0.01])
    stream = Stream(scores, (scores > 0.5).astype(int), PRECISION, 0.2)
    calibrator = Calibrator(stream.risk, mode="track", initial_threshold=0.8, budget=0.05, seed=0)
    stream.serve(calibrator, delay=2)
    assert 0.1 <= calibrator.threshold < 0.6
