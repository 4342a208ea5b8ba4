"""A restored controller never contradicts the thresholds topic."""

from datetime import UTC, datetime

import numpy as np
import pytest

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.messages import ThresholdUpdate

MODEL = ModelConfig(risk="false_positive", target_risk=0.1)


def controller_with(generation, events):
    group = ModelProcessor("spam", MODEL, Limits()).group
    (controller,) = group
    controller.begin(generation)
    if events:
        group.observe(np.linspace(0, 1, events), None, 0.05)
    return controller


def published(generation, status, **changes):
    fields = {
        "model": "spam",
        "threshold": 0.7 if status == "certified" else 1.0,
        "rule": "score > threshold",
        "beta": None,
        "risk": "false_positive",
        "target_risk": 0.1,
        "confidence": 0.95,
        "events": 50,
        "labels": 5,
        "emitted_at": datetime.now(UTC),
    }
    return ThresholdUpdate(generation=generation, status=status, **fields | changes)


RENEWED = (3, "warming_up", 1.0, 0)


@pytest.mark.parametrize(
    ("stored", "topic", "expected"),
    [
        pytest.param((2, 9), published(2, "certified"), (2, "certified", 0.7, 9), id="adopted"),
        pytest.param((2, 9), published(2, "warming_up"), (2, "warming_up", 1.0, 9), id="level"),
        pytest.param((2, 9), published(1, "certified"), (2, "warming_up", 1.0, 9), id="ahead"),
        pytest.param((1, 9), published(2, "drifted"), (2, "drifted", 1.0, 0), id="alarm replayed"),
        pytest.param((1, 0), published(1, "warming_up"), (1, "warming_up", 1.0, 0), id="new"),
        pytest.param((1, 9), published(2, "certified"), RENEWED, id="older generation"),
        pytest.param((2, 0), published(2, "certified"), RENEWED, id="no evidence"),
        pytest.param((2, 9), published(2, "certified", threshold=0.70001), RENEWED, id="off grid"),
        pytest.param((2, 9), published(2, "certified", target_risk=0.2), RENEWED, id="target"),
        pytest.param((2, 9), published(2, "warming_up", confidence=0.9), RENEWED, id="confidence"),
        pytest.param((2, 9), published(2, "certified", risk="false_negative"), RENEWED, id="risk"),
    ],
)
def test_catching_up(caplog, stored, topic, expected):
    controller = controller_with(*stored)
    reconcile_with_published(controller, MODEL, topic, state_was_lost=False)
    found = (controller.generation, controller.status, controller.current.threshold)
    assert (*found, controller.current.counts.events) == expected
    assert ("Starting generation 3" in caplog.text) == (expected == RENEWED)


@pytest.mark.parametrize("status", ["warming_up", "certified", "drifted"])
def test_after_a_loss_no_generation_is_used_again(status):
    controller = controller_with(1, 0)
    reconcile_with_published(controller, MODEL, published(4, status), state_was_lost=True)
    assert (controller.generation, controller.status) == (5, "warming_up")


def test_a_stricter_threshold_on_the_topic_does_not_undo_the_state():
    controller = controller_with(1, 9)
    for threshold in (0.6, 0.8):
        topic = published(1, "certified", threshold=threshold)
        reconcile_with_published(controller, MODEL, topic, state_was_lost=False)
    assert controller.current.threshold == 0.6
