import copy
import pickle

import numpy as np
import pytest

from rcps_ops import RcpsOpsError, make_risk
from rcps_ops.errors import InvalidRowsError
from tests.support.populations import MissedValue

SPAM = {"classes": ["ham", "spam"], "positive": "spam"}


@pytest.mark.parametrize(
    ("measure", "name"),
    [
        ("precision", "false_discovery_rate"),
        ("recall", "false_negative_rate"),
        ("specificity", "false_positive_rate"),
        ("coverage", "miscoverage"),
        ("interval_coverage", "interval_miscoverage"),
        ("accuracy", "selective_error"),
    ],
)
def test_a_measure_is_another_name_for_a_risk(measure, name):
    stated, plain = copy.copy(make_risk(measure, at_least=0.95)), make_risk(name, target_risk=0.05)
    assert stated.fingerprint == plain.fingerprint
    assert (stated.name, stated.target) == (name, 0.05)
    assert (stated.stated_name, stated.stated_target, stated.stated(0.25)) == (measure, 0.95, 0.75)
    assert (plain.stated_name, plain.stated_target, plain.stated(0.25)) == (name, 0.05, 0.25)


def test_another_positive_class_voids_the_evidence():
    spam, ham = (
        make_risk("recall", at_least=0.9, **SPAM | {"positive": name}) for name in ("spam", "ham")
    )
    assert spam.fingerprint != ham.fingerprint
    plain = make_risk("recall", at_least=0.9)
    assert make_risk("recall", at_least=0.9, classes=[0, 1]).fingerprint == plain.fingerprint


@pytest.mark.parametrize(
    ("risk", "arguments", "message"),
    [
        ("recall", {"target": 0.05}, 'risk = "recall" with at_least = 0.95'),
        ("recall", {"target_risk": 0.95}, 'risk = "recall" with at_least = 0.95'),
        ("recall", {}, "at_least is required"),
        ("recall", {"at_least": 95}, "at_least must lie between 0 and 1"),
        ("miscoverage", {"at_least": 0.9}, 'target_risk = 0.1, or risk = "coverage"'),
        ("miscoverage", {"target": "low"}, "must be a number"),
        ("miscoverage", {"target": 0.1, "target_risk": 0.2}, "only one"),
        ("miscoverage", {"target": 0.1, "grid_size": 50.5}, "grid_size must be"),
        ("miscoverage", {"target": 0.1, "classes": "abc"}, "a list of names"),
        ("miscoverage", {"target": 0.1, "classes": {"a", "b"}}, "in the order of the scores"),
        ("miscoverage", {"target": 0.1, "classes": [1, "1"]}, "twice"),
        ("miscoverage", {"target": 0.1, "classes": [np.arange(2)] * 2}, "names or integers"),
        ("miscoverage", {"target": 0.1, "raps_penalty": 0.1}, 'need sets = "raps"'),
        ("miscoverage", {"target": 0.1, "sets": "raps", "raps_penalty": 0}, "raps_penalty must"),
        ("miscoverage", {"target": 0.1, "positive": 1}, "positive does not apply"),
        ("recall", {"at_least": 0.9, "positive": "spam"}, "needs both names"),
        ("recall", {"at_least": 0.9, "classes": ["ham", "spam"]}, 'positive = "spam"'),
        ("recall", {"at_least": 0.9, **SPAM, "positive": "Spam"}, "make it one of"),
        ("recall", {"at_least": 0.9, "classes": 3}, "two classes"),
        (MissedValue, {"target": 0.1}, r"write MissedValue\(\)"),
        ("rcps_ops:CustomRisk", {"target": 0.1}, "must define `loss`"),
        (None, {"target": 0.1}, "must be a name"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(risk, arguments, message):
    with pytest.raises(RcpsOpsError, match=message):
        make_risk(risk, **arguments)


def test_an_error_about_rows_crosses_a_process_boundary():
    error = pickle.loads(pickle.dumps(InvalidRowsError({3: "bad"})))
    assert (error.reasons, str(error)) == ({3: "bad"}, "row 3: bad")
