"""Exact tests of the proof of certify in docs/guarantee.md, by its steps.

test_oracle.py covers steps 1 and 3 to 5 against the plain product of bets.
"""

import itertools
import math

import numpy as np
import pytest
from scipy.stats import binom

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.proof.bounds import wealth
from rcps_ops.core.proof.bounds.drift import DriftDetector
from rcps_ops.core.proof.bounds.fixed_sample import p_values
from rcps_ops.core.proof.bounds.fixed_sequence import FixedSequenceTests
from rcps_ops.core.proof.bounds.missing_labels import with_exclusions
from rcps_ops.core.proof.bounds.plan import SamplingPlan, loss_ranges
from rcps_ops.core.proof.bounds.records import new_records
from rcps_ops.core.proof.bounds.step_sums import StepSums
from rcps_ops.core.proof.sampling.randomization import KeyedUniform
from rcps_ops.core.risks.base import StepFunctions
from tests.support.oracle import BETS, WEIGHTS
from tests.support.processors import ProcessorDriver, answer

TARGET = 0.2
NAMES = ["false_positive", "false_negative_rate", "false_discovery_rate"]
FLAGS = make_risk("false_positive", TARGET, grid_size=40)
PRECISION = make_risk("false_discovery_rate", TARGET, grid_size=200)


def z_of_one_event(risk, breakpoint_index, r_hat, outcome):
    """z at every threshold for both estimators, with the lowest q allowed. Also gives q and s."""
    plan = SamplingPlan(window_start=20, target_index=0, q_min_in_window=0.3, q_min=0.01)
    breakpoints, scales = np.array([breakpoint_index]), plan.scales(TARGET)
    record = new_records(1)
    record["breakpoint"], record["r_hat"], record["window_start"] = breakpoints, r_hat, 20
    record["q"] = plan.floors(loss_ranges(risk, breakpoints, 20))
    record["s_below_window"], record["s_in_window"] = scales
    sums = StepSums(wealth.N_SUMS, risk.safe_index + 1)
    if outcome == "unsampled":
        wealth.add_unsampled(sums, risk, breakpoints, record["r_hat"], 20, scales)
    elif outcome == "excluded":
        wealth.Increments.excluded(risk, record).add_to(sums)
    elif outcome in ("open", "missing"):
        wealth.Increments.worst_case(risk, record, is_open=outcome == "open").add_to(sums)
    else:
        raw_loss = StepFunctions.constant(np.array([float(outcome)]))
        wealth.Increments.labelled(risk, record, raw_loss).add_to(sums)
    s = np.where(np.arange(risk.safe_index + 1) < 20, *scales)
    return sums.between(0, risk.safe_index + 1)[wealth.SUM_Z], record["q"][0], s


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_step_1_unsampled_events_add_the_moments_of_their_own_payoffs(name, is_weighted):
    risk, rng = make_risk(name, TARGET, grid_size=40), np.random.default_rng(0)
    grid = np.arange(risk.safe_index + 1)
    breakpoints, r_hat = rng.choice(grid, 300), rng.random(300)
    weights = rng.random(300) if is_weighted else None
    sums = StepSums(wealth.N_SUMS, len(grid))
    wealth.add_unsampled(sums, risk, breakpoints, r_hat, 20, (0.1, 0.6), weights)
    expected = np.zeros((wealth.N_WEALTH_SUMS, len(grid)))
    for event in range(300):
        sides = (grid >= breakpoints[event]).astype(int)
        s = np.where(grid < 20, 0.1, 0.6) * (weights[event] if is_weighted else 1)
        predicted = risk.loss_intercept[sides] + np.outer([r_hat[event], 0], risk.loss_slope[sides])
        z = s * (TARGET - predicted)
        expected += np.concatenate([z, z**2, np.maximum(-z, 0) ** 3])
    np.testing.assert_allclose(sums.between(0, len(grid))[: len(expected)], expected, atol=1e-10)


@pytest.mark.parametrize("excludes", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_steps_1_2_and_5_z_is_unbiased_at_least_minus_1_and_above_its_imputation(name, excludes):
    risk = make_risk(name, TARGET, grid_size=40)
    risk = with_exclusions(risk) if excludes else risk
    for breakpoint_index, r_hat in itertools.product([5, 20, 30], [0, 0.4, 1]):
        sides = (np.arange(risk.safe_index + 1) >= breakpoint_index).astype(int)
        unsampled, q, s = z_of_one_event(risk, breakpoint_index, r_hat, "unsampled")
        for outcome in [0, 1, "excluded"][: 2 + excludes]:
            z = z_of_one_event(risk, breakpoint_index, r_hat, outcome)[0]
            loss = TARGET
            if outcome != "excluded":
                terms = [
                    np.array(each)[sides, outcome] for each in (risk.numerator, risk.denominator)
                ]
                loss = terms[0] + TARGET * (1 - terms[1])
            mean = q * z + (1 - q) * unsampled
            np.testing.assert_allclose(mean, [s * (TARGET - loss)] * 2, atol=1e-12)
            for imputation in ("open", "missing"):
                imputed = z_of_one_event(risk, breakpoint_index, r_hat, imputation)[0]
                assert (imputed <= z + 1e-12).all()
                assert imputed.min() >= -1 - 1e-12


def test_step_3_wealth_starts_at_1():
    assert wealth.log_wealth(np.zeros((wealth.N_SUMS, 1))) == pytest.approx([0], abs=1e-12)


def test_step_4_the_three_sums_bound_the_product_and_meet_it_at_a_total_loss():
    z = np.r_[np.linspace(-1, 1, 201), 5, 50]
    sums = np.repeat([z, z**2, np.maximum(-z, 0) ** 3], 2, axis=0)
    exact = np.log(WEIGHTS.sum(axis=0) @ (1 + np.outer(BETS, z)))
    assert (wealth.log_wealth(sums) <= exact + 1e-12).all()
    assert wealth.log_wealth(sums)[0] == pytest.approx(exact[0])


def clean_labels_to_reach(level):
    """How many labels without a loss, each on every event, take the bound to 1/level."""
    z = TARGET / (1 - TARGET)
    growth = BETS * z - (BETS * z) ** 2 / 2
    return next(
        n for n in itertools.count() if WEIGHTS.sum(axis=0) @ np.exp(n * growth) >= 1 / level
    )


def labels_until(calibrator, score, is_done, **options):
    for count in range(1, 200):
        calibrator.settle(calibrator.observe([score], **options).ids, [1])
        if is_done():
            return count
    return None


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.999])
def test_step_3_a_threshold_is_certified_just_when_its_wealth_reaches_1_over_alpha(confidence):
    calibrator = Calibrator(FLAGS, policy="all", confidence=confidence)
    needed = labels_until(calibrator, 1.0, lambda: calibrator.status == "certified")
    assert needed == clean_labels_to_reach(1 - confidence)


def test_step_6_a_starting_point_alone_has_a_seventh_of_alpha():
    # Only the lowest starting point, 0.25, flags these events.
    calibrator = Calibrator(PRECISION, policy="all")
    needed = labels_until(calibrator, 0.3, lambda: calibrator.status == "certified")
    assert needed == clean_labels_to_reach(0.05 / 7)


@pytest.mark.parametrize("unsafe_stretches", [(), (0,), (2,), (1, 4), (5,)])
def test_step_6_alpha_passes_on_only_through_a_stretch_that_is_wholly_rejected(unsafe_stretches):
    starts, levels = PRECISION.test_starts, {}
    unsafe = [starts[number] - 1 for number in unsafe_stretches]

    def rejects(low, high, level):
        levels.update(dict.fromkeys(range(low, high), level))
        return ~np.isin(np.arange(low, high), unsafe)

    FixedSequenceTests(PRECISION).advance(rejects, 0.07)
    for number, start in enumerate(starts):
        last_break = max([-1, *(each for each in unsafe_stretches if each < number)])
        assert levels[start] == pytest.approx(0.01 * (number - last_break))
    assert sum(levels[index] for index in unsafe) <= 0.07 + 1e-12


def test_step_6_a_sequence_stops_at_the_first_threshold_that_is_not_rejected():
    tests = FixedSequenceTests(FLAGS)
    for _ in range(2):
        tests.advance(lambda low, high, level: np.arange(low, high) != 25, 0.05)
        assert tests.certified == 26


def test_step_7_draws_are_uniform_and_an_event_is_sampled_just_if_its_draw_is_below_q():
    draws = KeyedUniform(3).draw(np.arange(20_000, dtype=np.uint64))
    low, high = binom.interval(1 - 1e-6, len(draws), 0.1)
    assert all(low <= count <= high for count in np.histogram(draws, 10, (0, 1))[0])
    requests = Calibrator(FLAGS, policy="uniform", budget=0.1, seed=3).observe(np.ones(20_000))
    assert requests.rows.tolist() == np.flatnonzero(draws < 0.1).tolist()
    assert requests.probabilities == pytest.approx(0.1)


def test_step_7_a_threshold_uses_only_the_labels_that_it_asked_for():
    risks = {"pass": make_risk("false_negative", 0.05), "flag": make_risk("false_positive", 0.05)}
    calibrator, rng = Calibrator(risks, budget=0.1), np.random.default_rng(0)
    for _ in range(8):
        scores = rng.random(1000)
        requests = calibrator.observe(scores)
        calibrator.settle(requests.ids, (rng.random(1000) < scores)[requests.rows])
    for name in risks:
        progress = calibrator.get(name=name).progress
        assert progress.labels == progress.requests < 0.9 * 800


def test_step_8_only_checkpointed_events_certify():
    driver = ProcessorDriver(policy="all", grid_size=40)
    group = driver.processor.group
    driver.send([1.0] * 5)
    early = group.on_snapshot()
    driver.send([1.0] * 200)
    driver.processor.on_labels([answer(at, 1) for at in range(205)], driver.now)
    late = group.on_snapshot()
    group.on_checkpoint_complete(early)
    assert driver.report.update.status == "warming_up"
    group.on_checkpoint_complete(late)
    assert driver.report.update.status == "certified"


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({}, 2),
        ({"segments": ["a", "b"]}, 2),
        ({"segments": ["a", "b"], "joint_confidence": True}, 6),
    ],
)
def test_thresholds_that_hold_together_split_alpha(options, parts):
    calibrator = Calibrator({"a": FLAGS, "b": FLAGS}, policy="all", **options)
    needed = labels_until(calibrator, 1.0, lambda: calibrator.get(name="a").status == "certified")
    assert needed == clean_labels_to_reach(0.05 / parts)


@pytest.mark.parametrize("rows", [50, 333, 2000])
def test_a_warm_start_certifies_just_what_the_binomial_test_rejects(rows):
    most_errors = int(binom.ppf(0.8 * 0.05, rows, TARGET)) - 1
    for errors, status in ((most_errors, "certified"), (most_errors + 1, "warming_up")):
        calibrator = Calibrator(FLAGS)
        calibrator.warm_start(np.ones(rows), np.arange(rows) >= errors)
        assert calibrator.status == status


def test_after_a_warm_start_the_stream_has_the_rest_of_alpha_and_the_rows_wealth():
    calibrator = Calibrator(FLAGS, policy="all")
    calibrator.warm_start([1.0] * 5, [1] * 5)
    needed = labels_until(calibrator, 1.0, lambda: calibrator.status == "certified")
    assert 5 + needed == clean_labels_to_reach(0.2 * 0.05)


def test_a_warm_start_after_events_gets_no_test_of_its_own():
    calibrator, rows = Calibrator(FLAGS, policy="all"), clean_labels_to_reach(0.05) - 2
    assert (1 - TARGET) ** rows < 0.8 * 0.05
    calibrator.settle(calibrator.observe([1.0]).ids, [1])
    calibrator.warm_start([1.0] * rows, [1] * rows)
    assert calibrator.status == "warming_up"


def test_fractional_losses_get_the_hoeffding_bentkus_bound():
    divergence = 0.105 * math.log(0.105 / TARGET) + 0.895 * math.log(0.895 / (1 - TARGET))
    expected = min(math.exp(-100 * divergence), math.e * binom.cdf(11, 100, TARGET))
    found = p_values(make_risk("missed_labels", TARGET), np.array([10.5]), np.array([100.0]))
    assert found == pytest.approx([expected])


def test_a_late_label_leaves_the_evidence_of_a_prompt_one():
    scores = np.random.default_rng(0).random(300)
    sums = []
    for is_late in (False, True):
        calibrator = Calibrator(FLAGS, budget=0.5)
        requests = calibrator.observe(scores, deadline=1)
        assert calibrator.expire(2 * is_late) == is_late * len(requests.ids)
        assert calibrator.settle(requests.ids, scores[requests.rows] > 0.3).all()
        sums.append(calibrator._own.current.sums.between(0, FLAGS.safe_index)[:, -1])
    np.testing.assert_allclose(*sums, atol=1e-9)


def test_the_drift_alarm_comes_just_when_its_statistic_reaches_a_million():
    growth = np.log1p(np.minimum(0.1 * np.array([4, 2, 1, 0.5, 0.25]), 0.9 / TARGET) * (1 - TARGET))
    detector, record = DriftDetector(FLAGS), new_records(1)
    record["breakpoint"], record["q"], record["s_in_window"] = 1, 1, 0.1
    for count in range(1, 70):
        record["ordinal"] = count - 1
        detector.observe(np.array([False]), None, np.array([0]), record["ordinal"], 0.1)
        detector.open(record)
        detector.close(record, np.ones(1), was_open=True)
        ages = count - np.arange(0, count + 1, 16)
        statistic = 16 * np.exp(np.outer(ages, growth)).sum(axis=0).mean()
        assert detector.alarmed() == (statistic >= 1e6)
    assert statistic > 1e6


def test_step_5_slow_labels_certify_while_many_later_requests_are_open():
    calibrator, waiting = Calibrator(FLAGS, policy="all"), []
    for _ in range(40):
        waiting.append(calibrator.observe([1.0] * 100).ids)
        if len(waiting) > 30:
            calibrator.settle(waiting.pop(0), [1] * 100)
    assert calibrator.status == "certified"
