"""Limits and pins, through the public calibrator and through checkpoints."""

import pickle

import numpy as np
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.core.state.packing import pack, unpack
from tests.support.processors import ProcessorDriver

RECALL = make_risk("recall", at_least=0.9, grid_size=200)
FLAGS = make_risk("false_positive", 0.1, grid_size=200)
MODES = pytest.mark.parametrize("mode", ["certify", "track"])


def feed(calibrator, batches, seed=0, power=1):
    """Gives the thresholds served. The chance of a positive is uniform."""
    rng, served = np.random.default_rng(seed), []
    for _ in range(batches):
        served.append(calibrator.threshold)
        chances = rng.random(2000)
        requests = calibrator.observe(chances**power)
        calibrator.settle(requests.ids, (rng.random(2000) < chances)[requests.rows])
    return np.array([*served, calibrator.threshold])


@MODES
@pytest.mark.parametrize("initial", [None, 0.01, 0.99])
def test_no_threshold_passes_its_range_and_the_target_is_said_to_be_missed(initial, mode):
    calibrator = Calibrator(
        RECALL, mode=mode, budget=0.2, threshold_range=[0.6, 0.8], initial_threshold=initial
    )
    served = feed(calibrator, 12)
    assert ((served >= 0.6) & (served <= 0.8)).all()
    progress = calibrator.progress
    assert (served[-1], progress.held_by) == (0.6, "limit")
    assert calibrator.status != "certified"
    # At 0.6 the recall is 64%, and 90% takes 68% flagged. Five standard errors are about 0.1.
    assert progress.estimated_risk == pytest.approx(0.36, abs=0.12)
    assert progress.safe_side_share_at_target == pytest.approx(0.68, abs=0.12)
    assert progress.own_threshold < 0.45


@pytest.mark.parametrize("limit", [None, 0.9])
@pytest.mark.parametrize("risk", [RECALL, FLAGS], ids=["recall", "flags"])
def test_with_weights_the_share_flagged_counts_each_event_alike(risk, limit):
    calibrator = Calibrator(risk, mode="track", budget=0.2, max_weight=1, max_flagged_share=limit)
    rng = np.random.default_rng(0)
    for _ in range(5):
        scores = rng.random(2000)
        requests = calibrator.observe(scores, weights=scores)
        calibrator.settle(requests.ids, (rng.random(2000) < scores)[requests.rows])
    progress = calibrator.progress
    # A threshold t flags 1 − t of the events and 1 − t² of the weight.
    assert progress.flagged_share == pytest.approx(1 - calibrator.threshold, abs=0.03)
    of_weight = progress.safe_side_share_at_target
    unflagged_weight = 1 - of_weight if risk is RECALL else of_weight
    assert progress.flagged_share_at_target == pytest.approx(1 - unflagged_weight**0.5, abs=0.04)
    assert pickle.loads(pickle.dumps(calibrator)).progress.flagged_share == progress.flagged_share


@MODES
def test_a_limit_that_only_makes_the_threshold_more_cautious_keeps_the_promise(mode):
    calibrator = Calibrator(FLAGS, mode=mode, budget=0.2, threshold_range=[0.8, 1])
    assert feed(calibrator, 5)[-1] == 0.8
    assert calibrator.progress.held_by is None
    assert calibrator.status in ("certified", "tracking")


def test_a_limit_does_not_certify_a_precision_that_was_never_tested():
    calibrator = Calibrator(make_risk("precision", at_least=0.8), threshold_range=[0.6, 1])
    calibrator.warm_start([0.3] * 500 + [0.7] * 20, [1] * 500 + [0] * 20)
    assert calibrator.progress.own_threshold < 0.3
    assert (calibrator.threshold, calibrator.status) == (0.6, "warming_up")


@MODES
@pytest.mark.parametrize("risk", [RECALL, FLAGS], ids=["recall", "flags"])
def test_the_share_flagged_stays_within_its_limit_and_follows_the_scores(risk, mode):
    calibrator = Calibrator(risk, mode=mode, budget=0.1, max_flagged_share="10%")
    # Five standard errors of a share of 10% among 2,000 events are 0.034.
    assert (1 - feed(calibrator, 8) <= 0.134).all()
    assert 1 - calibrator.threshold == pytest.approx(0.1, abs=0.025)
    feed(calibrator, 40, power=4)
    assert 1 - calibrator.threshold**0.25 == pytest.approx(0.1, abs=0.025)


def test_a_few_low_scores_do_not_set_the_limit_on_the_share_flagged():
    calibrator = Calibrator(RECALL, max_flagged_share=0.1)
    calibrator.observe([0.01, 0.02])
    assert calibrator.threshold == 1


def test_the_service_limits_the_share_flagged_by_its_first_threshold():
    driver = ProcessorDriver(risk="false_negative_rate", max_flagged_share=0.1)
    first = driver.send(np.linspace(0, 1, 1000))[0]
    assert 0.9 <= first.threshold < 0.92
    assert (first.held_by, first.fallback, first.status) == ("limit", True, "warming_up")


@MODES
def test_a_pin_is_served_and_measured_and_keeps_the_evidence(mode):
    calibrator = Calibrator(FLAGS, mode=mode, budget=0.2)
    calibrator.pin(0.2001, reason="an audit", until=5)
    assert set(feed(calibrator, 10)) == {0.2001}
    restored = Calibrator(FLAGS, mode=mode, budget=0.2)
    restored.restore(unpack(pack(calibrator.snapshot())))
    progress = restored.progress
    assert (restored.threshold, progress.held_by, progress.pin_reason) == (
        0.2001,
        "pin",
        "an audit",
    )
    assert restored.status != "certified"
    # The risk at 0.2 is 0.32, and five standard errors are 0.04.
    assert progress.served_risk == pytest.approx(0.32, abs=0.04)
    assert progress.risk_bound < 0.4

    restored.expire(5)
    assert (restored.progress.held_by, restored.generation) == (None, 1)
    assert 0.5 < restored.threshold < 0.65
    assert feed(restored, 3, seed=1).max() < 0.7, "the pin's errors were held against it"
    assert restored.progress.allowance_since_event == 20_000 * (mode == "track")


def test_a_pin_waits_for_its_checkpoint_and_outlives_a_reset():
    driver = ProcessorDriver(mode="track", initial_threshold=0.5)
    group = driver.processor.group
    (controller,) = group
    earlier = group.on_snapshot()
    controller.pin(Pin(0.9, "a test"))
    group.on_checkpoint_complete(earlier)
    assert (controller.threshold, group.awaits_checkpoint) == (0.5, True)
    driver.checkpoint()
    group.reset()
    update = driver.report.update
    assert (update.threshold, update.held_by, update.fallback, update.beta) == (
        0.9,
        "pin",
        True,
        None,
    )


def test_in_track_a_new_target_keeps_the_threshold_and_the_labels():
    before = Calibrator(FLAGS, mode="track", budget=0.2)
    feed(before, 6)
    requests = before.observe(np.full(50, 0.9))
    after = Calibrator(make_risk("false_positive", 0.02, grid_size=200), mode="track", budget=0.2)
    after.restore(before.snapshot())
    assert (after.threshold, after.generation) == (before.threshold, 2)
    assert after.progress.estimated_risk == before.progress.estimated_risk
    assert after.settle(requests.ids, [0] * len(requests.ids)).all()
    assert (after.progress.covered_events, after.progress.allowance_used) == (0, 0)
    assert before.threshold < after.threshold < 1


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: Calibrator(FLAGS, threshold_range=[0.8, 0.2]), "low, high"),
        (lambda: Calibrator(FLAGS, threshold_range=0.5), "low, high"),
        (lambda: Calibrator(FLAGS, threshold_range=[2, 3]), "widen it"),
        (lambda: Calibrator(FLAGS, max_flagged_share=10), "10%"),
        (lambda: Calibrator(make_risk("miscoverage", 0.1), max_flagged_share=0.1), "flags nothing"),
        (lambda: Calibrator(FLAGS, threshold_range=[0.2, 0.8]).pin(0.9), "threshold_range"),
        (lambda: Calibrator(FLAGS).pin(float("nan")), "within"),
        (lambda: Calibrator(FLAGS).pin(0.5, segment="de"), "no threshold of its own"),
    ],
)
def test_a_mistake_names_its_remedy(call, remedy):
    with pytest.raises(RcpsOpsError, match=remedy):
        call()
