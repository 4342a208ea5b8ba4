"""A risk remembers the plain arguments that built it, and is pickled as those."""

import copy
import json
import pickle

import numpy as np
import pytest

from rcps_ops import CustomRisk, make_risk


class Missed(CustomRisk):
    rule = "score >= threshold"
    thresholds = np.linspace(1, 0, 11)

    def loss(self, scores, label, thresholds):
        return label * (scores < thresholds)


@pytest.mark.parametrize(
    "risk",
    [
        make_risk("recall", at_least=0.95, classes=np.array([3, 7]), positive=np.int64(3)),
        make_risk("precision", at_least=np.float32(0.9), logits=np.True_, grid_size=np.int64(50)),
        make_risk("miscoverage", target_risk=0.1, sets="raps", classes={"b": 1, "a": 0}),
        make_risk("missed_labels", 0.1, classes=iter("abc")),
        make_risk(f"{__name__}:Missed", 0.1),
    ],
)
def test_a_risk_is_rebuilt_from_plain_arguments(risk):
    pickled = pickle.dumps(risk)
    assert len(pickled) < 400
    for rebuilt in (make_risk(**json.loads(json.dumps(risk.arguments))), pickle.loads(pickled)):
        assert rebuilt.fingerprint == risk.fingerprint
        assert rebuilt.class_names == risk.class_names
        assert repr(rebuilt) == repr(risk)


def test_a_custom_risk_stays_an_object():
    custom = Missed()
    risk = make_risk(custom, 0.1)
    assert risk.arguments == {"risk": custom, "target": 0.1}
    assert pickle.loads(pickle.dumps(risk)).fingerprint == risk.fingerprint


def test_a_changed_copy_keeps_its_changes():
    changed = copy.copy(make_risk("recall", at_least=0.9))
    changed.target = 0.5
    assert pickle.loads(pickle.dumps(changed)).target == 0.5
