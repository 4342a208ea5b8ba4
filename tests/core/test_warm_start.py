"""Starting from a labelled sample, or from the team's own threshold."""

import numpy as np
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk

RISK = make_risk("false_positive", 0.1, grid_size=200)  # its best threshold is 0.553


def draw(seed, count, harm=0.0):
    rng = np.random.default_rng(seed)
    scores = rng.random(count)
    return scores, rng.random(count) < scores * (1 - harm)


def feed(calibrator, seed, count=1000, harm=0.0):
    scores, labels = draw([seed, 1], count, harm)
    requests = calibrator.observe(scores)
    calibrator.settle(requests.ids, labels[requests.rows])


def test_the_first_threshold_is_useful_and_the_stream_only_improves_it():
    calibrator = Calibrator(RISK, budget=0.3, confidence=0.999)
    assert calibrator.warm_start(*draw(0, 1000))
    thresholds = [calibrator.threshold]
    for seed in range(40):
        feed(calibrator, seed)
        thresholds.append(calibrator.threshold)
    assert thresholds == sorted(thresholds, reverse=True)
    assert 0.55 < thresholds[-1] < thresholds[0] < 0.72


def test_tracking_starts_at_the_samples_threshold_unless_it_is_given_one():
    fitted, given = (Calibrator(RISK, mode="track", initial_threshold=t) for t in (None, 0.6123))
    for calibrator in (fitted, given):
        calibrator.warm_start(*draw(0, 40_000))
    assert fitted.threshold == pytest.approx(0.57, abs=0.02)
    assert given.threshold == 0.6123
    assert given.progress.estimated_risk == pytest.approx((1 - 0.6123) ** 2 / 2, abs=0.01)


@pytest.mark.parametrize("form", ["the same", "shuffled", "appended to", "rounded"])
def test_rows_never_count_twice(form):
    scores, labels = draw(0, 3000)
    scores = scores.round(2) if form == "rounded" else scores
    first = Calibrator(RISK, budget=0.3)
    first.warm_start(scores[:2000], labels[:2000])
    while first.generation == 1:
        feed(first, first.progress.events, harm=0.9)
    restarted = Calibrator(RISK)
    restarted.restore(first.snapshot())
    rows = {"shuffled": np.arange(2000)[::-1], "appended to": np.arange(3000)}.get(
        form, slice(2000)
    )
    with pytest.warns(RuntimeWarning, match="counted before"):
        assert not restarted.warm_start(scores[rows], labels[rows])
    assert restarted.progress.warm_start_labels == 0
    fresh = draw(1, 2000, harm=0.9)
    assert restarted.warm_start(fresh[0].round(2), fresh[1])


def test_the_same_rows_serve_another_target():
    old, new = Calibrator(RISK), Calibrator(make_risk("false_positive", 0.2))
    old.warm_start(*draw(0, 500))
    new.restore(old.snapshot())
    assert new.warm_start(*draw(0, 500))


def test_live_scores_that_differ_from_the_sample_give_one_warning(recwarn):
    calibrator = Calibrator(RISK)
    calibrator.warm_start(*draw(0, 2000))
    calibrator.observe(draw(1, 5000)[0])
    assert not recwarn
    for seed in range(2, 6):
        calibrator.observe(draw(seed, 5000)[0] ** 3)
    assert ["plainly differ" in str(each.message) for each in recwarn] == [True]


def test_a_missing_label_is_refused_unless_skips_are_excluded():
    with pytest.raises(RcpsOpsError, match="row 1: the label is missing"):
        Calibrator(RISK).warm_start([0.1, 0.2], [1, None])
    calibrator = Calibrator(RISK, missing_labels="exclude_skipped")
    calibrator.warm_start([0.1, 0.2], [1, None])
    assert calibrator.progress.warm_start_labels == 1


@pytest.mark.parametrize("initial", [0.6504, 0.3])
def test_an_initial_threshold_stands_until_a_certified_one_is_as_useful_or_it_is_refuted(initial):
    calibrator = Calibrator(RISK, budget=0.1, initial_threshold=initial, confidence=0.999)
    assert (calibrator.threshold, calibrator.status) == (initial, "warming_up")
    for seed in range(60):
        feed(calibrator, seed, 500)
        if calibrator.threshold != initial:
            break
        assert calibrator.status == "warming_up"
    assert 0.55 < calibrator.threshold <= (initial if initial > 0.55 else 1)
    assert calibrator.threshold != initial
