"""Both modes, with named thresholds and segments, through the public calibrator."""

import numpy as np
import pandas as pd
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.core.state.packing import pack, unpack
from tests.support.populations import POPULATIONS

RISK = make_risk("false_positive", 0.1, grid_size=200)
RISKS = {
    "approve": make_risk("recall", at_least=0.9),
    "block": make_risk("precision", at_least=0.85),
}


def feed(calibrator, rng, count=2000, sharpness=1.0, shares=None):
    scores = rng.random(count)
    chances = scores**sharpness / (scores**sharpness + (1 - scores) ** sharpness)
    segments = None if shares is None else rng.choice(list(shares), count, p=list(shares.values()))
    requests = calibrator.observe(scores, segments=segments)
    calibrator.settle(requests.ids, (rng.random(count) < chances)[requests.rows])
    return len(requests.ids)


@pytest.mark.parametrize("name", POPULATIONS)
def test_tracking_holds_every_risk_near_its_target_and_resumes_exactly(name):
    population, rng = POPULATIONS[name], np.random.default_rng(0)
    risk = population.make_risk(0.1 if name == "custom" else 0.2, 600)
    first, second = (Calibrator(risk, mode="track", budget=0.3) for _ in "12")
    late, risks = ([], []), []
    for round_number in range(14):
        items, labels = population.take(rng.integers(400, size=300))
        if round_number == 10:
            second.restore(unpack(pack(first.snapshot())))
        calibrators = [first, second][: 1 + (round_number >= 10)]
        for calibrator in calibrators:
            requests = calibrator.observe(items)
            calibrator.settle(*late)
        late = requests.ids, [labels[row] for row in requests.rows]
        risks += [population.true_risk(first.threshold)] if round_number >= 8 else []
    assert (first.threshold, first.progress) == (second.threshold, second.progress)
    assert 0.4 * risk.target < np.mean(risks) < 1.4 * risk.target


def test_a_tracked_state_stops_growing():
    calibrator = Calibrator(RISK, mode="track", budget=0.3, max_pending=300, remembered_ids=100)
    rng, sizes = np.random.default_rng(0), []
    for batch in range(60):
        scores = rng.random(500)
        requests = calibrator.observe(scores, deadline=batch)
        answered = requests.rows[: len(requests.rows) * 9 // 10]
        calibrator.settle(requests.ids[: len(answered)], (rng.random(500) < scores)[answered])
        calibrator.expire(batch - 5)
        sizes.append(len(pack(calibrator.snapshot())["data"]))
    assert max(sizes[40:]) <= 1.1 * max(sizes[:30])


@pytest.mark.parametrize("change", [{"mode": "track"}, {"missing_labels": "exclude"}])
def test_another_guarantee_starts_a_generation(change):
    calibrator = Calibrator(RISK, **change)
    calibrator.restore(Calibrator(RISK).snapshot())
    assert calibrator.generation == 2


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_thresholds_and_segments_share_one_budget_that_favours_small_segments(mode):
    shares = {"large": 0.9, "small": 0.08, "tiny": 0.02}
    calibrator, rng = Calibrator(RISKS, mode=mode, segments=True), np.random.default_rng(0)
    spent = sum(feed(calibrator, rng, 4000, shares=shares) for _ in range(20))
    # The binomial's five standard deviations are 8% of 4,000, and feedback settles within 400.
    assert spent == pytest.approx(4000, rel=0.18)
    labels = {each: calibrator.get(name="block", segment=each).progress.labels for each in shares}
    assert labels["tiny"] > 0.15 * labels["large"]


def test_a_segment_without_a_threshold_gets_none_and_still_counts_overall():
    calibrator = Calibrator(RISK, segments=True, max_segments=2)
    calibrator.observe([0.5] * 5, segments=[7.0, "7", "de", None, "fr"])
    assert calibrator.segments == ["7", "de"]
    assert calibrator.get(segment="fr") is None
    assert (calibrator.get(segment=7).progress.events, calibrator.progress.events) == (2, 5)


def test_a_new_tracked_segment_starts_from_the_overall_threshold():
    calibrator = Calibrator(RISK, mode="track", segments=True, initial_threshold=0.9, budget=0.3)
    feed(calibrator, np.random.default_rng(0))
    overall = calibrator.threshold
    calibrator.observe([0.5], segments=["new"])
    assert calibrator.get(segment="new").threshold == overall < 0.9


@pytest.mark.parametrize(("sharpness", "meets_both"), [(1, False), (8, True)])
def test_a_band_gives_the_share_for_review_or_one_threshold_for_both_risks(sharpness, meets_both):
    calibrator, rng = Calibrator(RISKS, budget=0.3), np.random.default_rng(0)
    for _ in range(5):
        feed(calibrator, rng, sharpness=sharpness)
    band, (low, high) = calibrator.band(), (calibrator.get(name=name).threshold for name in RISKS)
    assert (band.approve, band.block) == ("approve", "block")
    assert band.review_share == pytest.approx(max(high - low, 0), abs=0.04)
    assert band.common_threshold == (high if meets_both else None)


def test_the_estimate_is_for_the_threshold_served_now():
    calibrator, rng = Calibrator(RISK, budget=0.2), np.random.default_rng(0)
    requests = calibrator.observe(scores := rng.random(5000))  # all served at the safe end
    calibrator.settle(requests.ids, (rng.random(5000) < scores)[requests.rows])
    low, high = calibrator.progress.estimated_risk_interval
    # Twice the 95% interval's width is four standard errors.
    assert (
        abs(calibrator.progress.estimated_risk - (1 - calibrator.threshold) ** 2 / 2) < high - low
    )
    assert 0.03 < low < high < 0.12


def test_convergence_ends_when_the_stream_leaves_more_room():
    calibrator, rng = Calibrator(RISK, budget=0.5), np.random.default_rng(0)
    while not calibrator.progress.converged:
        feed(calibrator, rng)
    for _ in range(5):
        feed(calibrator, rng, sharpness=8)
    assert not calibrator.progress.converged


def test_skipping_events_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="max_pending"):
        Calibrator(RISK, policy="all", max_pending=2).observe([0.5] * 3)


@pytest.mark.parametrize(
    ("call", "kind", "remedy"),
    [
        (lambda: Calibrator("false_positive"), TypeError, "make_risk"),
        (lambda: Calibrator(RISK, budget="500/hour"), TypeError, "give a share"),
        (lambda: Calibrator(RISK, confidence="95%"), TypeError, "such as 0.95"),
        (lambda: Calibrator(RISK, mode="adapt"), ValueError, "certify or track"),
        (lambda: Calibrator(RISK, horizon=1000), ValueError, "track"),
        (lambda: Calibrator(RISK, initial_threshold=2), ValueError, "from 0 to 1"),
        (lambda: Calibrator(RISKS, initial_threshold=0.5), ValueError, "a mapping"),
        (lambda: Calibrator(RISKS).threshold, ValueError, "get\\(name="),
        (
            lambda: Calibrator(RISKS | {"c": make_risk("miscoverage", 0.1)}),
            ValueError,
            "two models",
        ),
        (lambda: Calibrator(RISK).observe([0.5], [1, 2]), ValueError, "1 scores but 2 ids"),
        (lambda: Calibrator(RISK).observe([0.5], segments=["de"]), ValueError, "segments=True"),
        (lambda: Calibrator(RISK).settle([1], []), ValueError, "1 ids but 0 labels"),
    ],
)
def test_a_first_mistake_names_its_remedy(call, kind, remedy):
    with pytest.raises(RcpsOpsError, match=remedy) as caught:
        call()
    assert isinstance(caught.value, kind)


def test_a_waiting_request_remembers_that_its_frame_named_every_class():
    calibrator = Calibrator(make_risk("miscoverage", 0.2), policy="all")
    requests = calibrator.observe(pd.DataFrame([[0.7, 0.3]], columns=["p_cat", "p_dog"]))
    with pytest.raises(RcpsOpsError, match="none of the frame's columns"):
        calibrator.settle(requests.ids, ["cat"])
    assert unpack(pack(calibrator.snapshot()))["controllers"][0]["current"]["pending"]["items"]
