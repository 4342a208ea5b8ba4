"""Tracking's guarantee on streams that are far from independent draws.

A run is a violation if, at any moment, the losses served exceed the allowance from the start or
from the middle of the run, or the risk served exceeds its bound. The bound is by far the tighter.
"""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.proof.bounds.served_risk import ServedRisk
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.messages import LabelRequest
from tests.support.processors import ProcessorDriver, answer
from tests.validity.stopping import most_failures, run_until_decided

RUNS, ALPHA, TARGET, BUDGET = 200, 0.2, 0.2, 0.05
MOST_VIOLATIONS = most_failures(RUNS, ALPHA)
ROUNDS, EVENTS = 16, 1500


def drifting(harm):
    """`harm(round)` is the share of events that are negative whatever their score."""

    def draw(rng, now, threshold):
        scores = rng.random(EVENTS)
        return scores, rng.random(EVENTS) < scores * (1 - harm(now))

    return draw


def runs_of_alike(rng, now, threshold):
    return (np.repeat(column[: EVENTS // 50], 50) for column in steady(rng, now, threshold))


def adversary(rng, now, threshold):
    """Behaves until the threshold relaxes, and then puts negatives just above it."""
    if threshold > 0.5:
        return rng.random(EVENTS), np.ones(EVENTS, bool)
    return threshold + 0.05 * rng.random(EVENTS), rng.random(EVENTS) < 0.2


steady = drifting(lambda now: 0)
STREAMS = {
    "cycles": drifting(lambda now: 0.4 + 0.4 * np.sin(now)),
    "a step": drifting(lambda now: 0.8 * (now >= ROUNDS // 2)),
    "bursts": drifting(lambda now: now % 5 == 3),
    "runs of identical events": runs_of_alike,
    "an adversary": adversary,
}


class Tally:
    """The losses really served, weighted and plain, written out apart from the package."""

    def __init__(self, name="false_positive"):
        self._name, self.sums, self.plain = name, [np.zeros(2)], np.zeros(2)

    def add(self, scores, labels, threshold, weight=BUDGET, counted=True):
        flagged, negative = scores > threshold, ~labels
        among = {"false_positive_rate": negative, "false_discovery_rate": flagged}
        among = counted & among.get(self._name, np.ones(len(scores), bool))
        counts = np.array([np.sum(flagged & negative & among), among.sum()])
        self.sums.append(self.sums[-1] + weight * counts)
        self.plain += counts

    def exceeds(self, progress):
        errors, among = self.plain
        starts = self.sums[:: ROUNDS // 2][:2]
        excess = max((self.sums[-1] - start) @ [1, -TARGET] for start in starts)
        return excess > progress.allowance or errors > progress.risk_bound * among + 1e-9


def violates(
    seed, stream, name="false_positive", *, delay=0, skips=None, lag=0, wrong=None, **options
):
    """Errors are answered `delay` rounds late. Events are read `lag` rounds after being served."""
    rng, tally = np.random.default_rng(seed), Tally(name)
    calibrator = Calibrator(
        make_risk(name, TARGET, grid_size=100),
        mode="track",
        confidence=1 - ALPHA,
        budget=BUDGET,
        initial_threshold=0.1 if lag else 0.4,
        seed=seed,
        **options,
    )
    thresholds, late = [calibrator.threshold] * lag, [([], [])] * delay
    for now in range(ROUNDS):
        thresholds.append(calibrator.threshold)
        served = thresholds[now]
        scores, labels = stream(rng, now, served)
        is_skipped = np.zeros(EVENTS, bool) if skips is None else skips(rng, scores, labels)
        tally.add(scores, labels, served, counted=~is_skipped if options else True)
        stated = None if wrong == "threshold at reading time" else served
        requests = calibrator.observe(scores, served_threshold=stated, deadline=now + 2)
        stand_in = True if wrong == "missing as correct" else None
        answers = np.where(is_skipped, stand_in, labels)[requests.rows]
        ids, is_slow = np.array(requests.ids, int), ~labels[requests.rows]
        late.append((ids[is_slow], answers[is_slow]))
        calibrator.settle([*ids[~is_slow], *late[now][0]], [*answers[~is_slow], *late[now][1]])
        calibrator.expire(now)
        if tally.exceeds(calibrator.progress):
            return True
    return False


def violations(*arguments, **options):
    return sum(run_until_decided(lambda seed: violates(seed, *arguments, **options), RUNS, ALPHA))


def half_the_errors(rng, scores, labels):
    return ~labels & (rng.random(EVENTS) < 0.5)


def low_scores(rng, scores, labels):
    return scores < 0.3


@pytest.mark.parametrize("stream", STREAMS)
def test_any_stream(stream):
    assert violations(STREAMS[stream]) <= MOST_VIOLATIONS


@pytest.mark.parametrize("name", ["false_positive_rate", "false_discovery_rate"])
def test_ratios(name):
    assert violations(STREAMS["cycles"], name) <= MOST_VIOLATIONS


@pytest.mark.parametrize(
    "options",
    [
        {"delay": 3},
        {"skips": half_the_errors},
        {"lag": 8},
        {"skips": low_scores, "missing_labels": "exclude"},
    ],
    ids=["slow errors", "missing errors", "a backlog", "excluded events"],
)
def test_any_labels(options):
    assert violations(STREAMS["cycles"], **options) <= MOST_VIOLATIONS


@pytest.mark.parametrize(
    ("wrong", "options"),
    [("missing as correct", {"skips": half_the_errors}), ("threshold at reading time", {"lag": 8})],
)
def test_the_harness_catches_wrong_accounts(wrong, options):
    assert violations(STREAMS["cycles"], wrong=wrong, **options) > MOST_VIOLATIONS


def test_the_harness_catches_plain_weights_without_a_margin(monkeypatch):
    monkeypatch.setattr(ServedRisk, "bounds", lambda served: (served.estimate(),) * 2)
    assert violations(STREAMS["cycles"]) > MOST_VIOLATIONS


def service(seed, **settings):
    return ProcessorDriver(
        mode="track",
        target_risk=TARGET,
        confidence=1 - ALPHA,
        initial_threshold=0.4,
        grid_size=100,
        seed=seed,
        **settings,
    )


def process(driver, first_id, scores, labels, timestamp):
    driver.sent = first_id
    asked = [
        each for each in driver.send(scores, timestamp=timestamp) if isinstance(each, LabelRequest)
    ]
    answers = [answer(each.event_id, bool(labels[int(each.event_id) - first_id])) for each in asked]
    driver.processor.on_labels(answers, driver.now)
    return len(asked)


def violates_in_a_flood(seed):
    driver, rng, tally = service(seed, budget="600/hour"), np.random.default_rng(seed), Tally()
    limiter, weights, spent, threshold = driver.processor._rate_limiter, [], 0, 0.4
    grant = limiter.grant
    limiter.grant = lambda *arguments: weights.append(grant(*arguments)) or weights[-1]
    for now in range(ROUNDS):
        is_flood = 6 <= now < 12
        driver.now += 0.1 if is_flood else 240
        scores, labels = drifting(lambda _, harm=is_flood: 0.9 * harm)(rng, now, threshold)
        spent += process(driver, now * EVENTS, scores, labels, driver.now)
        tally.add(scores, labels, threshold, weights[-1])
        driver.checkpoint()
        driver.processor.emit_thresholds(driver.now + 0.01)
        threshold, progress = driver.report.update.threshold, driver.report.progress
        if tally.exceeds(progress):
            return True
    assert (progress.events, progress.skipped) == (ROUNDS * EVENTS, 0)
    assert spent <= 400 + 5 * np.sqrt(400)
    return False


def violates_through_crashes(seed):
    driver, rng, tally = service(seed, budget=BUDGET), np.random.default_rng(seed), Tally()
    process(driver, 10**6, np.zeros(1), np.ones(1, bool), driver.now - 1)
    published, stored, unsaved = driver.report.update, driver.stored(), []
    for now in range(ROUNDS):
        driver.now += 10
        scores, labels = STREAMS["cycles"](rng, now, published.threshold)
        tally.add(scores, labels, published.threshold)
        unsaved.append((now * EVENTS, scores, labels, driver.now))
        process(driver, *unsaved[-1])
        driver.now += 1
        if rng.random() < 0.4:
            # The stored state lacks the last threshold's publication, and all events since.
            driver.restart(stored)
            (controller,) = driver.processor.group
            reconcile_with_published(controller, driver.model, published, state_was_lost=False)
            driver.processor.updates.mark_published(published)
            for batch in unsaved:
                process(driver, *batch)
        else:
            marks, stored, unsaved = driver.processor.group.on_snapshot(), driver.stored(), []
            driver.processor.group.on_checkpoint_complete(marks)
            published = [published, *driver.processor.emit_thresholds(driver.now)][-1]
        if tally.exceeds(driver.report.progress):
            return True
    assert (published.generation, driver.report.progress.events) == (1, ROUNDS * EVENTS + 1)
    return False


@pytest.mark.parametrize("run", [violates_in_a_flood, violates_through_crashes])
def test_the_service(run):
    assert sum(run_until_decided(run, RUNS, ALPHA)) <= MOST_VIOLATIONS
