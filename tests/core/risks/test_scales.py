"""Scores on any scale and in either direction, with the limits and reviews that rest on flags."""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.risks.rules import RULES
from rcps_ops.errors import ConfigError, InputError

_generator = np.random.default_rng(0)
LABELS = _generator.random(6000) < 0.1
POINTS = np.clip(np.round(25 + 15 * (_generator.normal(size=6000) + 3 * LABELS)), 0, 99)
SCALES = {
    "range": (POINTS, {"score_range": [0, 99]}),
    "lower": (1 - POINTS / 99, {"lower_is_positive": True}),
    "both": (-POINTS, {"score_range": [-99, 0], "lower_is_positive": True}),
}
EVERY_SCALE = pytest.mark.parametrize(("scores", "options"), SCALES.values(), ids=SCALES)


def flags(state, scores):
    return RULES[state.rule].decide(scores, state.threshold)


def stream(calibrator, scores):
    for rows in np.array_split(np.arange(len(scores)), 12):
        requests = calibrator.observe(scores[rows])
        calibrator.settle(requests.ids, LABELS[rows][requests.rows])
    return calibrator


@EVERY_SCALE
@pytest.mark.parametrize("mode", ["certify", "track"])
@pytest.mark.parametrize("measure", ["recall", "precision", "specificity"])
def test_any_scale_flags_what_probabilities_would(scores, options, measure, mode):
    def flagged(values, **options):
        calibrator = Calibrator(make_risk(measure, at_least=0.9, **options), mode=mode)
        calibrator.warm_start(values, LABELS)
        return flags(calibrator, values)

    expected = flagged(POINTS / 99)
    assert 0.05 < expected.mean() < 0.25
    assert (flagged(scores, **options) == expected).all()


@pytest.mark.parametrize("lower_is_positive", [False, True])
@pytest.mark.parametrize("name", ["false_positive", "false_negative"])
@pytest.mark.parametrize("ends", [(0, 99), (-1e-9, 1e-9), (1e15, 1e15 + 1), (-1e90, 1e90)])
def test_the_safe_end_is_safe_for_scores_beyond_the_range(name, lower_is_positive, ends):
    risk = make_risk(name, 0.1, score_range=ends, lower_is_positive=lower_is_positive)
    scores = np.repeat([-1e90, *ends, 1e90], 2)
    labels = np.tile([0, 1], 4)
    decided = np.array([RULES[risk.rule].decide(scores, each) for each in risk.thresholds])
    errors = decided & (labels == 0) if name == "false_positive" else ~decided & (labels == 1)
    assert risk.curve(scores, labels) == pytest.approx(errors.mean(axis=1))
    assert not errors[-1].any()
    assert (np.diff(risk.betas) >= 0).all()


@pytest.mark.parametrize(
    "ends", [[99, 0], [1, 1], [0], "0,99", [0, np.inf], [np.nan, 1], ["0", "1"], 99]
)
def test_a_range_is_two_rising_numbers(ends):
    with pytest.raises(ConfigError, match="score_range must be"):
        make_risk("recall", at_least=0.9, score_range=ends)


@EVERY_SCALE
def test_two_columns_are_refused_and_the_evidence_is_not_shared(scores, options):
    risk = make_risk("recall", at_least=0.9, **options)
    with pytest.raises(InputError, match="one score for each event"):
        Calibrator(risk).observe([[0.25, 0.75]])
    assert risk.fingerprint != make_risk("recall", at_least=0.9).fingerprint


@EVERY_SCALE
@pytest.mark.parametrize("mode", ["certify", "track"])
def test_limits_and_pins_hold(scores, options, mode):
    risk = make_risk("recall", at_least=0.99, **options)
    limited = stream(Calibrator(risk, mode=mode, max_flagged_share=0.05), scores)
    assert 0.03 < flags(limited, scores).mean() <= 0.055
    assert limited.progress.held_by == "limit"

    low, high = sorted(scores[points == POINTS][0] for points in (60, 70))
    ranged = stream(Calibrator(risk, mode=mode, threshold_range=(low, high)), scores)
    assert low <= ranged.threshold <= high
    assert flags(ranged, scores)[POINTS > 60].all()

    pinned = Calibrator(risk, mode=mode, reviewed="flagged")
    pinned.pin(low, reason="test")
    assert (pinned.threshold, pinned.progress.held_by) == (low, "pin")
    pinned.observe(scores)
    assert pinned.progress.reviewed == flags(pinned, scores).sum()


@EVERY_SCALE
@pytest.mark.parametrize(("at_least", "have_crossed"), [(0.95, False), (0.6, True)])
def test_a_band_lies_between_its_thresholds(scores, options, at_least, have_crossed):
    measures = {"approve": "recall", "block": "precision"}
    risks = {name: make_risk(each, at_least=at_least, **options) for name, each in measures.items()}
    calibrator = Calibrator(risks, reviewed="review")
    calibrator.warm_start(scores, LABELS)
    approve, block = (calibrator.get(name=name) for name in measures)
    in_review = flags(approve, scores) & ~flags(block, scores)
    band = calibrator.band()
    assert band.review_share == pytest.approx(in_review.mean())
    assert band.common_threshold == (block.threshold if have_crossed else None)
    calibrator.observe(scores)
    assert calibrator.get(name="approve").progress.reviewed == in_review.sum()
