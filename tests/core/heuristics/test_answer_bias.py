"""Answers that depend on the outcome stop the threshold from relaxing."""

import warnings

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk


def run(measure, is_answered, mode="certify", missing_labels="exclude", **settings):
    rng = np.random.default_rng(0)
    risk = make_risk(measure, at_least=0.8, grid_size=100)
    calibrator = Calibrator(risk, mode=mode, missing_labels=missing_labels, budget=0.3, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for day in range(12):
            positive = rng.random(3000) < 0.1
            scores = 1 / (1 + np.exp(4 - 2 * (rng.normal(size=3000) + 2.5 * positive)))
            threshold = calibrator.threshold
            requests = calibrator.observe(scores, deadline=day)
            rows = requests.rows[is_answered(rng, scores, positive, threshold)[requests.rows]]
            calibrator.settle(3000 * day + rows, positive[rows])
            calibrator.expire(day)
    flagged = scores >= calibrator.threshold
    truth = (
        flagged[positive].mean()
        if measure == "recall"
        else positive[flagged].mean()
        if flagged.any()
        else 1
    )
    return calibrator.progress.answer_bias, [str(each.message) for each in caught], truth


@pytest.mark.parametrize("mode", ["certify", "track"])
@pytest.mark.parametrize(
    ("measure", "is_answered", "bias"),
    [
        ("recall", lambda rng, scores, positive, threshold: scores >= threshold, "one_side"),
        ("recall", lambda rng, scores, positive, threshold: scores >= 0.8, None),
        ("precision", lambda rng, scores, positive, threshold: positive, "one_class"),
        ("precision", lambda rng, scores, positive, threshold: scores >= 0.7, "one_side"),
    ],
    ids=["flagged only", "flagged by another threshold", "positives only", "high scores only"],
)
def test_it_is_noticed_before_the_threshold_has_run_away(measure, is_answered, bias, mode):
    found, messages, truth = run(measure, is_answered, mode)
    assert found == bias or (bias is None and found is not None)
    assert "stopped relaxing" in messages[0]
    assert truth > 0.7


@pytest.mark.parametrize("measure", ["recall", "precision"])
@pytest.mark.parametrize("share", [0.9, 0.4])
def test_answers_that_are_missing_at_random_raise_nothing(measure, share):
    found, messages, truth = run(measure, lambda rng, *_: rng.random(3000) < share)
    assert (found, messages) == (None, [])
    assert truth < 0.99


def test_where_missing_labels_count_as_errors_it_is_only_reported():
    found, messages, _ = run(
        "recall", lambda _, scores, positive, __: positive, missing_labels="error"
    )
    assert (found, messages) == ("one_class", [])
