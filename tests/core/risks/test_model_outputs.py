"""Scores as model libraries return them, and labels in a team's own words."""

import warnings

import numpy as np
import pandas as pd
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.errors import ConfigError, InputError

TOXIC = make_risk("recall", at_least=0.9, classes=["ok", "toxic"], positive="toxic")
OUTPUTS = [
    [{"label": "toxic", "score": 0.75}, {"label": "ok", "score": 0.25}],
    [{"label": "ok", "score": 0.875}, {"label": "toxic", "score": 0.125}],
]
VERDICTS = {"classes": ["legit", "safe", "fraud", "abuse"], "positive": ["fraud", "abuse"]}
PETS = {"classes": ["cat", ["dog", "puppy"]]}


@pytest.mark.parametrize(
    "outputs", [OUTPUTS, pd.Series(OUTPUTS), pd.Series(map(np.array, OUTPUTS)), np.array(OUTPUTS)]
)
def test_a_pipelines_lists_are_scores_by_class(outputs):
    assert TOXIC.convert_scores(outputs).tolist() == [0.75, 0.125]
    by_name = [{"toxic": 0.75, "ok": 0.25}, {"ok": 0.875, "toxic": 0.125}]
    assert make_risk("coverage", at_least=0.9).convert_scores(outputs) == by_name


@pytest.mark.parametrize("container", [list, pd.DataFrame])
def test_the_top_class_alone_is_no_binary_score(container):
    tops = container([each[0] for each in OUTPUTS])
    with pytest.raises(InputError, match="top_k=None"):
        TOXIC.convert_scores(tops)
    with pytest.raises(InputError, match="top_k=None"):
        TOXIC.convert_scores([OUTPUTS[0][:1]])
    assert make_risk("accuracy", at_least=0.9).convert_scores(tops)[1] == {"ok": 0.875}


def test_a_null_score_leaves_its_class_out_and_a_repeated_class_is_refused():
    risk = make_risk("missed_labels", 0.05)
    assert risk.convert_scores([{"hate": 0.5, "illicit": None}]) == [{"hate": 0.5}]
    with pytest.raises(InputError, match="each class once"):
        risk.convert_scores([OUTPUTS[0] * 2])


def test_accuracy_doubts_a_lone_score_unless_its_classes_are_declared():
    with pytest.warns(RuntimeWarning, match="use precision"):
        Calibrator(make_risk("accuracy", at_least=0.9)).observe([0.05, 0.9])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Calibrator(make_risk("accuracy", at_least=0.9, classes=[0, 1])).observe([0.05, 0.9])
        Calibrator(make_risk("accuracy", at_least=0.9)).observe([[0.05, 0.95]])


def test_several_verdicts_stand_for_one_class():
    risk = ModelConfig(risk="recall", at_least=0.9, **VERDICTS).built_risk
    labels = ["legit", "safe", "fraud", "abuse", True, 0]
    assert risk.read_labels([0.5] * 6, labels) == [0, 0, 1, 1, 1, 0]
    with pytest.raises(InputError, match="neither 'legit', 'safe' nor 'fraud', 'abuse'"):
        risk.read_label(0.5, "spam")
    narrower = make_risk("recall", at_least=0.9, **VERDICTS | {"positive": ["fraud"]})
    assert narrower.fingerprint != risk.fingerprint
    stars = make_risk("recall", at_least=0.9, classes=[0, 1, 2, 3], positive=[2, 3])
    assert stars.read_labels([0.5] * 4, [0, 1, 2.0, "3"]) == [0, 0, 1, 1]
    with pytest.raises(InputError):
        stars.read_label(0.5, True)


@pytest.mark.parametrize(
    "options",
    [
        VERDICTS | {"positive": ["fraud", "abuze"]},
        VERDICTS | {"positive": VERDICTS["classes"]},
        VERDICTS | {"positive": []},
        VERDICTS | {"skip_labels": ["safe"]},
        {"positive": ["fraud", "abuse"]},
        {"skip_labels": [0]},
        {"classes": [["a", "b"], ["c", "a"]], "positive": "c"},
    ],
)
def test_a_word_has_one_meaning(options):
    with pytest.raises(ConfigError):
        make_risk("recall", at_least=0.9, **options)


@pytest.mark.parametrize(
    ("name", "options", "score", "word", "synonym", "other"),
    [
        ("false_negative_rate", VERDICTS, 0.5, "fraud", "abuse", "safe"),
        ("false_negative_rate", {"classes": [0, 1], "positive": 0}, 0.5, 0, "0", 1),
        ("miscoverage", PETS, [0.5, 0.5], "puppy", "dog", "cat"),
        ("selective_error", PETS, {"dog": 0.6}, "dog", "puppy", "cat"),
        ("missed_labels", PETS, [0.5, 0.5], ["dog"], ["puppy", "dog"], ["cat"]),
    ],
)
def test_a_skip_is_given_up_and_a_synonym_contradicts_nothing(
    name, options, score, word, synonym, other
):
    risk = make_risk(name, 0.1, skip_labels=["unsure"], **options)
    calibrator = Calibrator(risk, policy="all", missing_labels="exclude_skipped")
    calibrator.warm_start([score] * 3, [word, synonym, "unsure"])
    assert calibrator.progress.warm_start_labels == 2
    calibrator.observe([score] * 2, ids=["a", "b"])
    assert calibrator.settle(["a", "b"], [word, "unsure"]).all()
    assert (calibrator.progress.labels, calibrator.progress.excluded) == (1, 1)
    calibrator.settle(["a", "a"], [synonym, "unsure"])
    assert calibrator.progress.contradictions == 0
    with pytest.warns(RuntimeWarning, match="contradicted"):
        calibrator.settle(["a"], [other])
    assert calibrator.progress.contradictions == 1
