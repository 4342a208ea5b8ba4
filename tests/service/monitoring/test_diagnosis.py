"""Each reason, and its absence, on simulated models whose truth is known."""

import numpy as np
import pytest

from rcps_ops.service.monitoring.diagnosis import diagnose
from tests.support.controllers import ControllerDriver, answer

QUIET = 300


def calibrated(rng, count):
    scores = rng.random(count)
    return scores, rng.random(count) < scores


def noise(rng, count):
    return rng.random(count), rng.random(count) < 0.5


def two_levels(rng, count):
    """Thresholds from 0.9 up are certified, and flag nothing."""
    return rng.choice([0.1, 0.9], count), rng.random(count) < 0.5


def three_levels(rng, count):
    """Stuck at a cliff too, but a useful one."""
    scores = rng.choice([0.01, 0.5, 0.99], count, p=[0.2, 0.6, 0.2])
    return scores, rng.random(count) < scores


def rare(rng, count):
    """A good model of positives that are 1 in 500."""
    truths = rng.random(count) < 0.002
    return 1 / (1 + np.exp(8 - np.log(0.002) - 4 * (rng.normal(size=count) + 4 * truths))), truths


def history(world, risk, target, *, lost=0.0, steps=(20, 50, 200, *[1000] * 8)):
    """The reasons after each batch of events and their labels."""
    settings = {"risk": risk, "target_risk": target, "budget": 0.3}
    driver, rng = ControllerDriver(**settings), np.random.default_rng(0)
    for count in steps:
        first, (scores, truths) = driver.sent, world(rng, count)
        ids = [int(each.event_id) for each in driver.send(scores) if hasattr(each, "event_id")]
        labels = [None if rng.random() < lost else bool(truths[at - first]) for at in ids]
        driver.controller.on_labels(list(map(answer, ids, labels)), driver.now)
        driver.checkpoint()
        yield [why.reason for why in diagnose(driver.report, driver.now, QUIET)]


@pytest.mark.parametrize(
    ("world", "risk", "target"),
    [
        (calibrated, "false_positive", 0.1),
        (calibrated, "false_negative", 0.0002),
        (calibrated, "false_discovery_rate", 0.05),
        (three_levels, "false_positive", 0.05),
        (rare, "false_negative_rate", 0.1),
        (rare, "false_discovery_rate", 0.1),
    ],
)
def test_a_target_that_can_be_met_is_not_blamed_however_slow_the_proof(world, risk, target):
    said = {reason for step in history(world, risk, target) for reason in step}
    assert said <= {"collecting", "converged"}


@pytest.mark.parametrize(
    ("world", "risk", "target"),
    [
        (two_levels, "false_positive", 0.05),
        (two_levels, "false_negative_rate", 0.05),
        (noise, "false_discovery_rate", 0.05),
        (noise, "selective_error", 0.05),
    ],
)
def test_a_target_that_cannot_be_met_is_blamed_once_the_labels_show_it(world, risk, target):
    steps = (20, 50, 200, *[1000] * 4, *[5000] * 6)
    said = list(history(world, risk, target, steps=steps))
    assert said[:3] == [["collecting"]] * 3
    assert ["target_out_of_reach"] in said


def test_missing_labels_are_blamed_even_while_the_safe_end_is_served_and_charges_nothing():
    *_, last = history(calibrated, "false_discovery_rate", 0.1, lost=0.3)
    assert last == ["missing_labels"]


def test_a_few_missing_labels_are_not_blamed():
    *_, last = history(calibrated, "false_positive", 0.1, lost=0.01)
    assert last in (["collecting"], ["converged"])


def test_a_silence_counts_only_once_it_has_lasted_and_ends_with_an_answer():
    driver = ControllerDriver(budget=1)
    request = driver.send(np.full(50, 0.9))[-1]

    def said():
        return {why.reason: why.detail for why in diagnose(driver.report, driver.now, QUIET)}

    driver.now += QUIET - 1
    driver.controller.on_labels([answer("mistyped", True)], driver.now)
    assert list(said()) == ["collecting"]
    driver.now += 2
    assert list(said()) == ["no_events", "no_answers"]
    assert "1 matched no open request" in said()["no_answers"]
    driver.controller.on_labels([answer(request.event_id, True)], driver.now)
    assert list(said()) == ["no_events"]
