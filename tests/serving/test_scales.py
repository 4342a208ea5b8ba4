"""Other scales and directions, for this subscriber and for the released ones."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from rcps_ops import ConfigError, make_risk
from rcps_ops.errors import InputError
from rcps_ops.serving import ServedThreshold
from rcps_ops.serving.three_way import decide
from tests.core.risks.test_model_outputs import OUTPUTS
from tests.serving.test_subscriber import subscribe
from tests.serving.updates import message, publish_as_the_service, tracking, unpack_release

RELEASED_SUBSCRIBER = """
import json, sys
import rcps_ops
from rcps_ops.serving import ThresholdSubscriber

def attempt(call, *arguments):
    try:
        return bool(call(*arguments))
    except Exception:
        return "refused"

with ThresholdSubscriber(json.loads(sys.argv[1]), sys.argv[2]) as thresholds:
    seen = {}
    for model, score in json.loads(sys.argv[3]):
        update = thresholds.get(model)
        seen.setdefault(model, set()).add(attempt(update.apply, score))
        for method in ("apply", "mask", "flags"):
            if hasattr(update, method):
                seen[model].add(attempt(getattr(update, method), [score]))
print(json.dumps([rcps_ops.__file__, {model: list(each) for model, each in seen.items()}]))
"""


def update(name, threshold, model="spam", **options):
    risk = make_risk(name, 0.1, **options)
    return message(threshold, model, rule=risk.rule, risk=name, logits=risk.logits, beta=0.5)


@pytest.mark.parametrize("release", ["fd2c1eb", "d6f4b54"])
def test_a_released_subscriber_applies_a_range_and_refuses_a_direction(kafka, tmp_path, release):
    unpack_release(release, tmp_path)
    topic = kafka.topics["thresholds"]
    kafka.create(topic)
    publish_as_the_service(
        kafka,
        message(0.5, "below"),  # The rule that it had before must not stay in use.
        update("false_positive", 0.5, "below", lower_is_positive=True) | {"generation": 2},
        update("false_negative", 0.5, "at_most", lower_is_positive=True),
        update("false_positive", 50, "high", score_range=[0, 99]),
        update("false_negative", 50, "low", score_range=[0, 99]),
    )
    events = [(model, score) for model in ("below", "at_most") for score in (0.1, 0.9)]
    events += [("high", 51.0), ("low", 49.0)]
    arguments = [json.dumps(kafka.properties), topic, json.dumps(events)]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", RELEASED_SUBSCRIBER, *arguments]
    path, seen = json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))
    assert path.startswith(str(tmp_path))
    assert seen == {"below": ["refused"], "at_most": ["refused"], "high": [True], "low": [False]}


def test_low_scores_are_blocked_if_they_are_the_positive_ones():
    approve = ServedThreshold(**update("false_negative", 0.8, lower_is_positive=True))
    block = ServedThreshold(**update("false_positive", 0.2, lower_is_positive=True))
    outcomes = decide(approve, block, np.array([0.1, 0.2, 0.8, 0.9]))
    assert outcomes.tolist() == ["block", "review", "review", "approve"]
    with pytest.raises(ConfigError, match="cannot approve"):
        decide(block, approve, 0.5)
    with pytest.raises(InputError, match="not two"):
        block.flags([[0.1, 0.9]], positive=1)


def test_a_pipelines_output_is_decided_as_it_is_calibrated():
    binary = ServedThreshold(**update("false_positive", 0.5))
    assert binary.flags(OUTPUTS, positive="toxic").tolist() == [True, False]
    with pytest.raises(InputError, match="say which"):
        binary.flags(OUTPUTS)
    tops = [each[0] for each in OUTPUTS]
    with pytest.raises(InputError, match="top_k=None"):
        binary.flags(tops, positive="toxic")
    answer = ServedThreshold(**update("selective_error", 0.8))
    assert answer.apply(OUTPUTS) == answer.apply(tops, batch=True) == [None, "ok"]
    assert answer.apply(OUTPUTS[1]) == answer.apply({"toxic": None, "ok": 0.875}) == "ok"


def test_a_held_threshold_is_not_guaranteed_whatever_its_status(kafka):
    kafka.create(kafka.topics["thresholds"])
    publish_as_the_service(
        kafka,
        message(0.5, "free"),
        message(0.5, "pin", held_by="pin", fallback=True),
        tracking(0.5, model="limit", held_by="limit", fallback=True),
    )
    with subscribe(kafka) as thresholds:
        seen = [thresholds.get(model) for model in ("free", "pin", "limit")]
    assert [each.held_by for each in seen] == [None, "pin", "limit"]
    assert [each.is_guaranteed for each in seen] == [True, False, False]
