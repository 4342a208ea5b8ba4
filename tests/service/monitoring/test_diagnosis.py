"""Each reason, and its absence, on simulated models whose truth is known."""

import math

import numpy as np
import pytest

from rcps_ops.core.library import arguments
from rcps_ops.service.monitoring.diagnosis import diagnose
from rcps_ops.service.monitoring.shown import as_shown
from tests.support.processors import ProcessorDriver, answer

QUIET = 300


def shown_by(driver):
    return as_shown(driver.report, driver.model)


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
    driver, rng = ProcessorDriver(**settings), np.random.default_rng(0)
    for count in steps:
        first, (scores, truths) = driver.sent, world(rng, count)
        ids = [int(each.event_id) for each in driver.send(scores) if hasattr(each, "event_id")]
        labels = [None if rng.random() < lost else bool(truths[at - first]) for at in ids]
        driver.processor.on_labels(list(map(answer, ids, labels)), driver.now)
        driver.checkpoint()
        yield [why.reason for why in diagnose(shown_by(driver), driver.now, QUIET)]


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
    driver = ProcessorDriver(budget=1)
    request = driver.send(np.full(50, 0.9))[-1]

    def said():
        return {why.reason: why.detail for why in diagnose(shown_by(driver), driver.now, QUIET)}

    driver.now += QUIET - 1
    driver.processor.on_labels([answer("mistyped", True)], driver.now)
    assert list(said()) == ["collecting"]
    driver.now += 2
    assert list(said()) == ["no_events", "no_answers"]
    assert "1 matched no open request" in said()["no_answers"]
    driver.processor.on_labels([answer(request.event_id, True)], driver.now)
    assert list(said()) == ["no_events"]


def details(driver):
    return {why.reason: why.detail for why in diagnose(shown_by(driver), driver.now, QUIET)}


def test_excluded_requests_are_not_blamed_and_their_share_is_given():
    driver = ProcessorDriver(policy="all", missing_labels="exclude_skipped")
    driver.send(np.full(200, 0.9))
    driver.processor.on_labels([answer(at, at % 2 or None) for at in range(200)], driver.now)
    assert list(details(driver))[1:] == ["answered_only"]
    assert "missing_labels" not in details(driver)
    assert "50% of closed requests" in details(driver)["answered_only"]


def test_tracking_says_when_the_cap_forces_the_safe_end_and_when_that_ends():
    driver = ProcessorDriver(mode="track", initial_threshold=0.0, budget=0.2)
    driver.work(4000)  # All are flagged before any label comes, and half of them wrongly.
    assert driver.report.update.threshold == 1
    assert list(details(driver)) == ["allowance_used_up"]
    while driver.report.update.threshold == 1:
        assert list(details(driver)) == ["allowance_used_up"]
        driver.work(200)
    bound = math.ceil(1000 * driver.report.progress.settled_risk_bound) / 10
    assert f"false positive risk served was at most {bound:g}%" in details(driver)["tracking"]


def test_tracking_that_only_starts_at_the_safe_end_has_not_used_up_its_allowance():
    driver = ProcessorDriver(mode="track")
    driver.send(np.full(5, 0.5))
    assert (driver.report.update.threshold, list(details(driver))) == (1, ["tracking"])


def test_tracking_shows_neither_an_estimate_nor_a_bound_before_any_label():
    driver = ProcessorDriver(mode="track", initial_threshold=0.5)
    driver.send(np.full(5, 0.9))
    driver.send(np.full(200, 0.9))
    assert driver.report.progress.served_risk is None
    assert "too few labels yet to bound" in details(driver)["tracking"]


@pytest.mark.parametrize(
    ("mode", "words"), [("track", "Nothing is promised"), ("certify", "drift")]
)
def test_a_pause_says_what_is_lost(mode, words):
    driver = ProcessorDriver(mode=mode, policy="all", max_pending=5)
    driver.send(np.full(50, 0.5))
    assert words in details(driver)["paused"]


@pytest.mark.parametrize(
    ("is_cyclic", "mode"), [(True, "certify"), (False, "certify"), (True, "track")]
)
def test_only_certify_points_a_cyclic_stream_to_tracking(is_cyclic, mode):
    driver = ProcessorDriver(mode=mode, budget=0.01)
    scores = 0.5 + 0.3 * np.sin(np.arange(20_000) / 200) + driver.rng.uniform(-0.2, 0.2, 20_000)
    driver.send(scores if is_cyclic else driver.rng.permutation(scores))
    said = details(driver).get("not_independent", "")
    assert ('mode = "track"' in said) == (is_cyclic and mode == "certify")


def test_an_initial_threshold_is_called_uncertified_while_it_is_served():
    driver = ProcessorDriver(initial_threshold=0.7, budget=0.2)
    driver.work(10)
    assert "initial_threshold is served" in details(driver)["uncertified"]
    driver.work(5000)
    assert driver.report.update.status == "certified"
    assert "uncertified" not in details(driver)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 3])
def test_live_scores_that_differ_from_the_warm_start_are_named(power):
    driver = ProcessorDriver()
    group, (scores, labels) = driver.processor.group, calibrated(driver.rng, 2000)
    group.warm_start(*arguments.sample([group.risk], group.settings, scores, labels, None))
    driver.send(driver.rng.random(5000) ** power)
    assert ("warm_start_differs" in details(driver)) == (power != 1)


def test_a_listed_segment_that_gets_no_events_is_named():
    driver = ProcessorDriver(segments=["de"])
    driver.work(10)
    overall, segment = driver.processor.reports(driver.now)
    reasons = [
        diagnose(as_shown(each, driver.model), driver.now, QUIET)[0].reason
        for each in (overall, segment)
    ]
    assert reasons == ["collecting", "empty_segment"]


def answered_where(is_answered, **settings):
    """A recall, whose other requests are given up."""
    driver = ProcessorDriver(risk="false_negative_rate", budget=0.5, mode="track", **settings)
    for _ in range(5):
        first = driver.sent
        scores, truths = calibrated(driver.rng, 400)
        ids = [int(each.event_id) for each in driver.send(scores) if hasattr(each, "event_id")]
        labels = [
            bool(truths[at - first])
            if is_answered(scores[at - first], truths[at - first])
            else None
            for at in ids
        ]
        driver.processor.on_labels(list(map(answer, ids, labels)), driver.now)
        driver.checkpoint()
    return driver


BIASES = {
    "Have the requests on both sides answered": lambda score, truth: score > 0.5,
    "Have both classes labelled": lambda score, truth: truth,
}


@pytest.mark.parametrize("remedy", BIASES)
def test_biased_answers_under_an_exclusion_are_a_fault_and_hide_the_figures(remedy):
    driver = answered_where(BIASES[remedy], missing_labels="exclude", initial_threshold=0.5)
    assert remedy in details(driver)["answer_bias"]
    assert "tracking" not in details(driver)
    assert driver.report.progress.settled_risk_bound is not None
    shown = shown_by(driver).progress
    assert {shown.served_risk, shown.risk_bound, shown.settled_risk_bound} == {None}
    assert shown.estimated_risk is None


@pytest.mark.parametrize("remedy", BIASES)
def test_biased_answers_that_count_as_errors_bring_no_advice_to_exclude_them(remedy):
    said = details(answered_where(BIASES[remedy], initial_threshold=0.5))
    assert "answer_bias" not in said
    assert remedy in said["missing_labels"]
    assert "whatever the outcome" not in said["missing_labels"]


def test_labels_that_go_missing_at_random_do_bring_that_advice():
    rng = np.random.default_rng(0)
    driver = answered_where(lambda *_: rng.random() < 0.5, initial_threshold=0.5)
    assert "set missing_labels" in details(driver)["missing_labels"]
