"""A wrong scale or direction is noticed, and healthy scores are left in peace."""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.reporting.score_problems import explain
from tests.support.needs import shared_data

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

_generator = np.random.default_rng(0)
LABELS = _generator.random(8000) < 0.1
SIGNAL = _generator.normal(size=8000) + 3 * LABELS
CHANCES = 1 / (1 + np.exp(6.7 - 3 * SIGNAL))
POINTS = np.clip(np.round(25 + 15 * SIGNAL), 0, 99)


def problems(calibrator):
    return {calibrator.progress.grid_problem, calibrator.progress.ranking_problem} - {None}


def after_warm_start(measure, scores, labels, **options):
    calibrator = Calibrator(make_risk(measure, at_least=0.9, **options))
    calibrator.warm_start(scores, labels)
    return problems(calibrator)


def along_stream(calibrator, scores, labels):
    found = set()
    for rows in np.array_split(np.arange(len(scores)), 8):
        requests = calibrator.observe(scores[rows])
        calibrator.settle(requests.ids, labels[rows][requests.rows])
        found |= problems(calibrator)
    return found


@pytest.mark.parametrize("measure", ["recall", "precision", "specificity"])
@pytest.mark.parametrize(
    ("scores", "wrong", "problem", "right"),
    [
        (POINTS, {"logits": True}, "beyond", {"score_range": [0, 99]}),
        (POINTS, {"score_range": [0, 30]}, "beyond", {"score_range": [0, 99]}),
        (8 * SIGNAL - 90, {"logits": True}, "beyond", {"score_range": [-130, -30]}),
        (0.5 + SIGNAL / 1e4, {}, "packed", {"score_range": [0.4995, 0.5007]}),
        (CHANCES / 1e12, {}, "packed", {"score_range": [0, 1e-12]}),
        (1 - CHANCES, {}, "backwards", {"lower_is_positive": True}),
        (CHANCES, {"lower_is_positive": True}, "backwards", {}),
    ],
)
def test_the_named_setting_mends_the_problem(measure, scores, wrong, problem, right):
    assert after_warm_start(measure, scores, LABELS, **wrong) == {problem}
    assert after_warm_start(measure, scores, LABELS, **right) == set()
    (setting,) = right or wrong
    assert setting in explain(problem, make_risk(measure, at_least=0.9, **wrong))


def test_low_scores_are_out_of_reach_of_a_precision_only():
    assert after_warm_start("precision", CHANCES / 5, LABELS) == {"out_of_reach"}
    assert after_warm_start("precision", CHANCES / 5, LABELS, score_range=[0, 0.2]) == set()
    assert after_warm_start("recall", CHANCES / 5, LABELS) == set()


def test_several_classes_can_lie_beyond_the_grid():
    def found(**options):
        calibrator = Calibrator(make_risk("missed_labels", 0.1, **options))
        calibrator.warm_start(POINTS.reshape(-1, 8), LABELS.reshape(-1, 8))
        return problems(calibrator)

    assert found(logits=True) == {"beyond"}
    assert found(score_range=[0, 99]) == set()


def test_noise_is_chance_but_ties_and_a_useful_tail_are_not():
    noise = np.random.default_rng(1).random(8000)
    assert after_warm_start("recall", noise, LABELS) == {"chance"}
    assert after_warm_start("recall", np.round(CHANCES), LABELS) == set()
    assert after_warm_start("recall", np.where(SIGNAL > 4.5, 1, noise), LABELS) == set()


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_a_stream_shows_the_problems(mode):
    def found(scores, **options):
        calibrator = Calibrator(make_risk("recall", at_least=0.9, **options), mode=mode, budget=0.2)
        return along_stream(calibrator, scores, LABELS)

    assert found(1 - CHANCES) == {"backwards"}
    assert found(POINTS, logits=True) == {"beyond"}
    assert found(CHANCES) == set()


@pytest.mark.parametrize(
    "name", ["census_employment", "toxicity_perspective", "ontonotes_relation", "flights_2013"]
)
@pytest.mark.parametrize("measure", ["recall", "precision", "specificity"])
def test_real_models_have_no_problem(name, measure):
    data = shared_data(name)
    scores = data["scores"][:12_000]
    labels = data["labels"][:12_000]
    assert after_warm_start(measure, scores, labels) == set()
    for mode in ("certify", "track"):
        calibrator = Calibrator(make_risk(measure, at_least=0.9), mode=mode, budget=0.2)
        assert along_stream(calibrator, scores, labels) == set()
