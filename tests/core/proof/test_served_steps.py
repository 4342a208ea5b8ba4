"""Exact tests of the bounds on the risk served in docs/guarantee.md, by their steps."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from rcps_ops import Calibrator, CustomRisk, make_risk
from rcps_ops.core.proof.bounds import bet_mixture
from rcps_ops.core.proof.bounds.bet_mixture import BET_WEIGHTS, BETS
from rcps_ops.core.proof.bounds.served_risk import MAX_BLOCKS
from tests.support.populations import POPULATIONS
from tests.support.processors import ProcessorDriver, answer

FLAGS = make_risk("false_positive", 0.2, grid_size=100)
IDLE = 0.1


@pytest.mark.parametrize("q", [1e-9, 1e-4, 0.03, 0.25, 0.7, 1])
@pytest.mark.parametrize("weight", [1, 0.02])
def test_f1_and_f3_every_pair_of_bets_makes_a_supermartingale(q, weight):
    qs = np.array([q])
    unlabelled = bet_mixture.charges_without_label(qs, weight)
    for error, success in weight * np.array([(0, 0), (1, 0), (0, 1), (0.3, 0.7)]):
        charges = bet_mixture.charges_of_labels(np.array([error]), qs, weight)[0]
        credits = bet_mixture.credits_of_labels(np.array([success]), qs)[0]
        unsampled = np.outer(np.exp(BETS * (error - unlabelled)), np.exp(-BETS * success))
        sampled = unsampled * np.outer(np.exp(-BETS * charges), np.exp(BETS * credits))
        mean = (1 - q) * unsampled + q * sampled
        assert mean.max() <= 1 + 1e-9
        if not success:
            is_usable = (BETS * weight <= q) | (q == 1)
            np.testing.assert_allclose(mean[is_usable], 1)


def test_f2_the_mixture_starts_at_1():
    assert BET_WEIGHTS.sum() + IDLE == pytest.approx(1)


def plain_sums(errors, successes, weights, sampled):
    """Charges and credits for each bet, one event at a time. `errors` is NaN where none can be."""
    charges, credits = np.zeros((2, len(BETS)))
    for row, weight in enumerate(weights):
        q = 0.3 * weight
        for k, b in enumerate(BETS):
            if not np.isnan(errors[row]):
                if b * weight > q:
                    charges[k] += weight
                elif row in sampled:
                    charges[k] -= math.log(1 - (1 - math.exp(-b * weight * errors[row])) / q) / b
            if row in sampled:
                credits[k] += math.log(1 + math.expm1(b * weight * successes[row]) / q) / b
    return charges, credits


def log_mixture(differences):
    return math.log(BET_WEIGHTS @ np.exp(np.minimum(BETS * differences, 100)) + IDLE)


def exact_bound(charges, credits, denominator):
    level = math.log(20)
    if denominator is not None:
        return brentq(lambda x: log_mixture(x - charges) - level, 0, 1e6) / denominator

    def share(used):
        x = brentq(lambda x: log_mixture(x - charges) - used, -1e12, 1e6)
        y = brentq(lambda y: log_mixture(credits - y) - (level - used), -1e6, 1e12)
        return x / (x + y)

    return -minimize_scalar(lambda used: -share(used), bounds=(0, level), method="bounded").fun


@pytest.mark.parametrize(
    ("mode", "max_weight"), [("certify", None), ("track", None), ("certify", 1)]
)
@pytest.mark.parametrize("missing_labels", ["error", "exclude_skipped"])
@pytest.mark.parametrize("name", ["false_positive", "false_negative_rate", "false_discovery_rate"])
def test_f2_to_f4_the_bound_is_the_plain_mixtures(name, missing_labels, mode, max_weight):
    rng = np.random.default_rng(0)
    risk = make_risk(name, 0.2, grid_size=100)
    calibrator = Calibrator(
        risk,
        mode=mode,
        policy="uniform",
        budget=0.3,
        missing_labels=missing_labels,
        max_weight=max_weight,
    )
    scores = rng.random(600)
    labels = rng.random(600) < scores
    weights = np.ones(600) if max_weight is None else rng.choice([0.5, 1], 600)
    calibrator._own.current.sampler.record = lambda *_: None  # one plan, so q = 0.3 × weight
    calibrator._own.current.block_room(0.3, 0.3)
    calibrator._own.current.sampler.events_left = calibrator._own.current.sampler.requests_left = (
        999
    )
    requests = calibrator.observe(scores, served_threshold=0.5, weights=max_weight and weights)
    rows = requests.rows.tolist()
    # A tenth of the requests stay open, and a tenth are given up and labelled later or never.
    left_open, skipped = set(rows[::10]), set(rows[1::10])
    closed = [row for row in rows if row not in left_open]
    calibrator.settle(closed, [None if row in skipped else labels[row] for row in closed])
    calibrator.settle(rows[1::20], labels[rows[1::20]])
    skipped -= set(rows[1::20])

    terms = np.array(
        [POPULATIONS[name].plain(*each, 0.5) for each in zip(scores, labels, strict=True)], float
    )
    errors, successes = terms[:, 0], terms[:, 1] - terms[:, 0]
    is_known = name != "false_negative_rate" and missing_labels == "error"
    denominator = terms[:, 1] @ weights if is_known else None
    for row in left_open | skipped:
        errors[row], successes[row] = row in left_open or missing_labels == "error", 0
    errors[(scores > 0.5) == (name == "false_negative_rate")] = np.nan
    exact = exact_bound(*plain_sums(errors, successes, weights, set(rows)), denominator)
    assert exact <= calibrator.progress.risk_bound <= exact + 0.005


def test_f2_a_flood_with_few_labels_counts_as_much_as_its_events():
    calibrator, rng = Calibrator(FLAGS, mode="track", policy="uniform"), np.random.default_rng(0)
    for budget, events, error_rate in ((0.5, 4000, 0.0), (0.005, 40_000, 0.5)):
        calibrator.budget = budget
        requests = calibrator.observe(np.full(events, 0.9), served_threshold=0.5)
        calibrator.settle(requests.ids, rng.random(len(requests.ids)) >= error_rate)
    # With 200 labels in the flood, five standard errors are 0.16.
    assert calibrator.progress.served_risk == pytest.approx(20 / 44, abs=0.16)
    assert calibrator.progress.served_risk < calibrator.progress.risk_bound < 0.75


def test_f4_the_settled_bound_reaches_to_the_oldest_open_request():
    driver = ProcessorDriver(policy="all", grid_size=100)
    bounds = []
    for batch in range(4):
        driver.now += 60
        driver.send([0.9] * 50, served_threshold=0.5)
        if batch != 2:
            driver.processor.on_labels([answer(50 * batch + at, 1) for at in range(50)], 0)
        bounds.append(driver.report.progress.risk_bound)
    progress = driver.report.progress
    assert (progress.settled_events, progress.covered_events) == (100, 200)
    assert progress.settled_risk_bound == bounds[1] < 0.01
    assert progress.risk_bound > 0.25
    assert (progress.counted_since, progress.settled_until) == (1e9 + 60, 1e9 + 180)

    driver.restart()
    driver.processor.expire(math.inf)
    progress = driver.report.progress
    assert progress.settled_risk_bound == progress.risk_bound == bounds[3]
    assert progress.settled_until == 1e9 + 240


def test_f4_with_many_open_batches_the_prefix_still_holds_no_open_request():
    calibrator = Calibrator(FLAGS, policy="all")
    for _ in range(3 * MAX_BLOCKS):
        calibrator.observe([0.9], served_threshold=0.5)
    for answered in range(1, 3 * MAX_BLOCKS + 1, 7):
        calibrator.settle(range(answered), [1] * answered)
        assert answered - 8 < calibrator.progress.settled_events <= answered


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_f5_old_events_count_if_they_state_their_threshold_and_are_shown_if_not(mode):
    driver = ProcessorDriver(mode=mode, policy="all", grid_size=100)
    driver.send([0.9] * 30, timestamp=driver.now - 86_400, served_threshold=0.5)
    driver.send([0.9] * 20, timestamp=driver.now - 86_400)
    driver.processor.on_labels([answer(at, at >= 30) for at in range(50)], driver.now)
    progress = driver.report.progress
    assert (progress.covered_events, progress.served_risk, progress.risk_bound) == (30, 1, 1)
    assert progress.uncovered_events == {"unknown_threshold": 20}
    assert driver.report.update.uncovered_events == 20


def test_f5_stated_thresholds_stay_with_their_events_past_duplicates_and_in_segments():
    calibrator = Calibrator(FLAGS, policy="all", segments=True, mode="track")
    stated, segments = [0.1, 0.1, 0.9, 0.9, 0.1], ["a", "a", "a", "b", "b"]
    calibrator.observe([0.5] * 5, [0, 0, 1, 2, 3], served_threshold=stated, segments=segments)
    calibrator.settle([0, 1, 2, 3], [1, 0, 0, 0])
    served = [calibrator.get(segment=each).progress.served_risk for each in (None, "a", "b")]
    assert served == [0.25, 0, 0.5]


def test_f5_skipped_events_are_counted_beside_the_bound():
    calibrator = Calibrator(FLAGS, policy="all")
    calibrator.observe([0.5] * 10, max_requests=3)
    progress = calibrator.progress
    assert (progress.covered_events, progress.uncovered_events) == (3, {"skipped": 7})


class Missed(CustomRisk):
    rule = "score >= threshold"
    thresholds = np.linspace(0.3, 0.1, 21)

    def loss(self, scores, label, thresholds):
        return label * (scores < thresholds) * (thresholds > 0.1)


@pytest.mark.parametrize("served", [0.7, 0.05])
def test_f5_a_custom_risk_served_beyond_its_grid_counts_as_an_error(served):
    calibrator = Calibrator(make_risk(Missed(), 0.05), mode="track", policy="all")
    calibrator.settle(calibrator.observe([0.5] * 10, served_threshold=served).ids, [1] * 10)
    progress = calibrator.progress
    assert (progress.risk_bound, progress.events_beyond_grid) == (1, 10)
    assert calibrator._own.current.account.debt.total == pytest.approx(9.5)


def test_f5_after_a_crash_events_count_at_every_threshold_that_may_have_been_certified():
    driver = ProcessorDriver(policy="all", grid_size=100)
    driver.send([0.0])
    (controller,) = driver.processor.group
    assert controller.adopt(0.6, driver.now + 10)
    controller.current.mark_published(driver.now + 10)
    driver.send([0.7], timestamp=driver.now + 5)
    driver.processor.on_labels([answer(0, 0), answer(1, 0)], driver.now)
    assert driver.report.progress.risk_bound >= 0.5


def test_the_figures_of_a_generation_outlive_its_drift_alarm():
    driver = ProcessorDriver(policy="all", grid_size=100)
    while driver.report.update.generation == 1:
        driver.turned = 0.9 * (driver.report.update.status == "certified")
        driver.now += 1
        driver.processor.emit_thresholds(driver.now)
        driver.work(500)
    driver.restart()
    assert driver.report.progress.before_alarm.covered_events == driver.sent
    assert driver.report.progress.before_alarm.served_risk > 0.1
