"""Segments, named thresholds and tracking, for this subscriber and for the released one."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from rcps_ops import ConfigError, RcpsOpsError
from rcps_ops.config.models import ModelConfig
from rcps_ops.serving import ServedThreshold
from rcps_ops.serving.three_way import decide
from tests.serving.test_subscriber import subscribe
from tests.serving.updates import message, publish_as_the_service, tracking, unpack_release

RELEASE = "fd2c1eb"
APPROVE = {"name": "approve", "risk": "false_negative", "rule": "score >= threshold"}
BLOCK = {"name": "block", "risk": "false_discovery_rate", "rule": "score > threshold"}

RELEASED_SUBSCRIBER = """
import json, sys
import rcps_ops

with rcps_ops.ThresholdSubscriber(json.loads(sys.argv[1]), sys.argv[2], ready_timeout=90) as reader:
    own = reader.get("spam")
    served = [own.threshold, own.apply(0.6), own.apply(0.8), reader.get("spam", 2).threshold]
    print(json.dumps([rcps_ops.__file__, served, reader.get("ham"), reader.skipped]))
"""


def test_a_segment_or_a_name_never_falls_back_to_another_threshold(kafka):
    kafka.create(kafka.topics["thresholds"])
    publish_as_the_service(
        kafka,
        message(0.5),
        message(0.6, segment="de"),
        message(0.7, segment="a@b/c"),
        message(0.8, segment="7", model_version="2"),
        message(0.2, **APPROVE),
        message(0.9, **BLOCK),
        message(0.4, **BLOCK, segment="de"),
    )
    with subscribe(kafka) as subscriber:
        get = subscriber.get
        assert get("spam").threshold == 0.5
        assert (get("spam", segment="de").threshold, get("spam", segment="de").model) == (
            0.6,
            "spam",
        )
        assert get("spam", segment="a@b/c").threshold == 0.7
        assert get("spam", 2, segment=np.int64(7)).threshold == 0.8
        assert get("spam", name="block", segment="de").threshold == 0.4
        for absent in ({"segment": "fr"}, {"segment": 7}, {"name": "other"}):
            assert get("spam", **absent) is None
        assert get("spam", name="block", segment="") is None
        # Each of these spells the key of another threshold.
        assert get("spam", "@/de") is None
        assert get("spam", "@block/de") is None
        assert get("spam", "@/7@2") is None
        assert get("spam@@/de") is None
        assert get("spam", name="/a%40b", segment="c") is None
        assert get("spam", name="", segment="de") is None
        with pytest.raises(TypeError, match="not float"):
            get("spam", segment=7.0)

        assert subscriber.decide("spam", 0.1) == "approve"
        assert subscriber.decide("spam", [0.1, 0.5], segment="de").tolist() == ["review", "block"]
        assert subscriber.decide("spam", 0.99, 2) == "review"
        with pytest.raises(ConfigError, match=r"'approve' .* cannot block"):
            subscriber.decide("spam", 0.5, block="approve")
        with pytest.raises(ConfigError, match=r"'block' .* cannot approve"):
            subscriber.decide("spam", 0.5, approve="block")


@pytest.mark.parametrize(
    ("version", "complaint"), [("@/north", "starts with an @"), ("v" * 513, "more than 512")]
)
def test_a_warm_start_cannot_name_a_version_that_no_event_could_have(version, complaint):
    with pytest.raises(ValueError, match=complaint):
        ModelConfig(risk="recall", at_least=0.8, warm_start={version: "labelled.csv"})


@pytest.mark.parametrize(
    ("approve", "block", "expected"),
    [
        (0.2, 0.8, "approve review review review block"),
        (0.8, 0.2, "approve approve block block block"),
        (None, 0.8, "review review review review block"),
        (0.2, None, "approve review review review review"),
        (None, None, "review review review review review"),
    ],
)
def test_blocking_wins_and_a_missing_threshold_leaves_its_share_to_review(approve, block, expected):
    scores = [0.1, 0.2, 0.5, 0.8, 0.9]
    pair = [
        threshold and ServedThreshold(**message(threshold, **role))
        for threshold, role in ((approve, APPROVE), (block, BLOCK))
    ]
    assert decide(*pair, np.array(scores)).tolist() == expected.split()
    assert [decide(*pair, score) for score in scores] == expected.split()
    assert type(decide(*pair, 0.5)) is str
    with pytest.raises(ValueError, match="only the positive class's column"):
        decide(*pair, [[0.1, 0.9]])
    with pytest.raises(ValueError) as refusal:
        decide(*pair, float("nan"))
    assert isinstance(refusal.value, RcpsOpsError)


def test_the_released_subscriber_serves_tracking_and_only_the_models_own_threshold(kafka, tmp_path):
    unpack_release(RELEASE, tmp_path)
    topic = kafka.topics["thresholds"]
    kafka.create(topic)
    publish_as_the_service(
        kafka,
        *map(tracking, (0.5, 0.9, 0.3, 0.7)),
        tracking(0.4, model_version="2"),
        *[
            tracking(0.1, model=model, model_version=version, generation=9, **qualifiers)
            for model, version in (("spam", None), ("spam", "2"), ("ham", None))
            for qualifiers in ({"segment": "de"}, BLOCK, BLOCK | {"segment": "@2"})
        ],
    )
    command = [sys.executable, "-c", RELEASED_SUBSCRIBER, json.dumps(kafka.properties), topic]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    path, *seen = json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))
    assert path.startswith(str(tmp_path))
    assert seen == [[0.7, False, True, 0.4], None, 0]
