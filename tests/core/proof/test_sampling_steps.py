"""Exact tests of steps 2, 7 and 8 in the sampler, the group and the service's checkpoints."""

import itertools

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.core.heuristics.policies import POLICIES
from rcps_ops.core.heuristics.policies.base import Policy
from rcps_ops.core.proof.bounds import wealth
from rcps_ops.core.proof.bounds.plan import SamplingPlan
from rcps_ops.core.proof.control.deduplication import Deduplicator
from rcps_ops.core.proof.sampling.randomization import KeyedUniform, text_keys
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.model_logic import ModelLogic
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, Reset
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.messages import ThresholdUpdate
from tests.support.processors import ProcessorDriver, answer

TARGET = 0.2
FLAGS = make_risk("false_positive", TARGET, grid_size=40)


def fixed_policy(monkeypatch, r_hat, q):
    class Fixed(Policy):
        name = "fixed"

        def plan(self, context):
            return SamplingPlan(window_start=0, target_index=0, q_min_in_window=0.3, q_min=0.01)

        def propose(self, events):
            return np.full(len(events.breakpoints), r_hat), np.full(len(events.breakpoints), q)

    monkeypatch.setitem(POLICIES, "fixed", Fixed)
    return "fixed"


@pytest.mark.parametrize(("proposed", "used"), [(7.0, 1), (np.nan, 0.3), (-1.0, 0.3), (0.5, 0.5)])
def test_step_2_whatever_a_policy_proposes_becomes_a_probability(monkeypatch, proposed, used):
    calibrator = Calibrator(FLAGS, policy=fixed_policy(monkeypatch, proposed, proposed))
    assert calibrator.observe([0.9] * 20).probabilities == pytest.approx(used)
    r_hat = calibrator._own.current.pending.records["r_hat"]
    assert ((r_hat >= 0) & (r_hat <= 1)).all()


def z_of_one_event(risk, policy, weight, label, draw):
    calibrator = Calibrator(risk, policy=policy, max_weight=1)
    calibrator._group.uniform.draw = lambda keys: np.array([draw])
    requests = calibrator.observe([0.5], weights=[weight])
    calibrator.settle([0], [label])
    sums = calibrator._own.current.sums.between(0, risk.safe_index + 1)[wealth.SUM_Z, -1]
    return sums, requests.probabilities


@pytest.mark.parametrize("name", ["false_positive", "false_negative_rate", "false_discovery_rate"])
def test_with_weights_z_is_unbiased_for_the_weighted_loss_and_at_least_minus_1(monkeypatch, name):
    risk = make_risk(name, TARGET, grid_size=40)
    sides = (np.arange(risk.safe_index + 1) >= risk.breakpoints(np.array([0.5]))).astype(int)
    for r_hat, weight, label in itertools.product([0, 1], [0.01, 0.6, 1], [0, 1]):
        policy = fixed_policy(monkeypatch, r_hat, 0.0)
        sampled, (q,) = z_of_one_event(risk, policy, weight, label, draw=0.0)
        unsampled, _ = z_of_one_event(risk, policy, weight, label, draw=0.999)
        raw_loss = label if name == "false_negative_rate" else 1 - label
        loss = risk.loss_intercept[sides] + risk.loss_slope[sides] * raw_loss
        mean = q * sampled + (1 - q) * unsampled
        np.testing.assert_allclose(mean, [0.3 * weight * (TARGET - loss)] * 2, atol=1e-12)
        assert sampled.min() >= -1 - 1e-12


def test_a_bet_is_not_sized_by_the_weights_of_its_own_events():
    scales = []
    for weight in (0.01, 1):
        calibrator = Calibrator(FLAGS, max_weight=1, policy="uniform")
        calibrator.observe([0.5] * 10, weights=weight)
        scales.append(calibrator._own.current.sampler.plan)
    assert scales[0] == scales[1]


def test_step_7_draws_reach_far_down():
    draws = KeyedUniform(0).draw(np.arange(400_000, dtype=np.uint64))
    # The count is Poisson with a mean of 40, and leaves these limits once in ten million times.
    assert 10 <= np.count_nonzero(draws < 1e-4) <= 80


def test_step_7_where_a_batch_is_cut_does_not_depend_on_its_segments():
    counted = set()
    for segments in itertools.product(["x", None], repeat=3):
        calibrator = Calibrator(FLAGS, policy="all", segments=["x"])
        calibrator.observe([0.5] * 3, segments=segments, max_requests=2)
        counted.add(calibrator.progress.events)
    assert counted == {1}


def test_step_7_a_segments_limit_does_not_depend_on_the_draws():
    made = set()
    for seed in range(12):
        calibrator = Calibrator(FLAGS, policy="uniform", budget=0.3, segments=["x"], seed=seed)
        calibrator.observe([0.5] * 200, segments=[None] * 100 + ["x"] * 100, max_requests=7)
        made.add(calibrator.get(segment="x").progress.requests)
    assert made == {4}


def test_step_7_a_pause_skips_reviewed_events_like_any_other():
    calibrator = Calibrator(FLAGS, policy="all")
    calibrator.observe([0.5] * 4, reviewed=[True, False, True, True], max_requests=1)
    assert (calibrator.progress.events, calibrator.progress.reviewed) == (2, 1)


@pytest.mark.parametrize("mode", ["certify", "track"])
@pytest.mark.parametrize("policy", ["all", "auto"])
def test_a_rate_holds_for_every_policy_and_skips_no_event(policy, mode):
    driver = ProcessorDriver(mode=mode, policy=policy, budget="500/hour", grid_size=40)
    spent = 0
    for minute in range(60):
        driver.now += 60
        spent += driver.work(3000 if minute == 30 else 100)
    # Five standard deviations are 110.
    assert spent == pytest.approx(500, abs=130)
    assert (driver.report.progress.events, driver.report.progress.skipped) == (driver.sent, 0)


def test_step_8_an_earlier_generations_checkpoint_releases_no_events_of_a_later_one():
    driver = ProcessorDriver(policy="all", grid_size=40)
    driver.send([1.0] * 300)
    marks = driver.processor.group.on_snapshot()
    driver.processor.reset(Reset("m", 1))
    driver.send([1.0] * 200)
    driver.processor.on_labels([answer(at, 1) for at in range(300, 500)], driver.now)
    driver.processor.group.on_checkpoint_complete(marks)
    assert driver.report.update.status == "warming_up"


def test_step_8_a_timer_does_not_show_that_a_checkpoint_is_on_disk():
    models = {"m": ModelConfig(risk="false_positive", target_risk=TARGET, policy="all")}
    logic = ModelLogic(models, OperatorContext(), WarmStarts(models), None)
    ids, nothing = list(map(str, range(200))), np.full(200, None)
    batch = EventBatch(np.ones(200), text_keys(ids), np.array(ids, object), nothing, nothing)
    logic.on_batch([("m", CheckedEvents(batch)), ("m", [answer(at, 1) for at in ids])])

    def statuses():
        return [each.status for each in logic.on_notify()[0] if isinstance(each, ThresholdUpdate)]

    logic.snapshot()
    assert statuses() == []
    logic.snapshot()
    assert statuses() == ["certified"]


def test_a_precision_is_certified_though_no_test_starts_among_the_reviewed_events():
    rng = np.random.default_rng(0)
    calibrator = Calibrator(make_risk("precision", at_least=0.7), budget=0.02)
    for start in range(0, 60_000, 3000):
        scores = 0.97 * rng.random(3000)
        calibrator.observe(scores, reviewed=scores > 0.92)
        calibrator.settle(start + np.arange(3000), rng.random(3000) < scores)
    assert calibrator.threshold < 0.7


@pytest.mark.parametrize(("capacity", "batches"), [(100, 300), (4000, 30)])
def test_step_7_at_least_the_latest_ids_are_known_in_small_and_large_batches(capacity, batches):
    recent, history, rng = Deduplicator(capacity), [], np.random.default_rng(0)
    # Many of these differ only in their highest bits, which a large batch's filter ignores.
    all_keys = rng.integers(capacity, size=4 * capacity) + (np.arange(4 * capacity) << 49)
    for _ in range(batches):
        keys = rng.choice(all_keys, rng.integers(1, 1.5 * capacity)).astype(np.uint64)
        is_new = recent.admit(keys)
        must_know, may_know = set(history[-capacity:]), set(history[-int(1.3 * capacity) :])
        for index, key in enumerate(keys.tolist()):
            if is_new is None or is_new[index]:
                assert key not in must_know
                history.append(key)
            else:
                assert key in may_know
            must_know.add(key)
            may_know.add(key)
