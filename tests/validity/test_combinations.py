"""Features combined at random, since some faults need two at once. Every pair of them is covered.

A run goes through the service's processor. It fails if a certified threshold is unsafe, or if a
bound or the allowance is below the losses that the test has counted itself, event by event.
"""

from itertools import combinations

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.settings import Settings
from rcps_ops.core.state.packing import pack, unpack
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.messages import LabelRequest
from tests.support.processors import answer
from tests.validity.stopping import most_failures, run_until_decided

# A run tests two promises, each at α/2.
RUNS, ALPHA, ROUNDS, MINUTE = 200, 0.2, 9, 60
MOST_FAILURES = most_failures(RUNS, ALPHA)
FEATURES = (
    *("recall", "segments", "names", "full queue", "rate", "skips", "crashes", "versions"),
    *("reviewed", "corrections", "negative", "weights", "limit", "pin", "stated"),
)
CLASHING = {("skips", "negative")}


def covering_cases():
    """Random sets of features, each the best of many at covering the pairs that are left."""
    rng, left, cases = np.random.default_rng(0), set(combinations(FEATURES, 2)) - CLASHING, []
    while left:
        drawn = (np.sort(rng.choice(len(FEATURES), 8, replace=False)) for _ in range(300))
        options = [tuple(FEATURES[at] for at in each) for each in drawn]
        options = [each for each in options if not CLASHING & set(combinations(each, 2))]
        cases.append(max(options, key=lambda each: len(left & set(combinations(each, 2)))))
        left -= set(combinations(cases[-1], 2))
    return cases


class World:
    """A population in which errors are heavier, slower, in a segment, and at first mislabelled."""

    def __init__(self, features):
        rng, size = np.random.default_rng(0), 4000
        self.features, self.is_recall = features, "recall" in features
        self.scores = rng.random(size)
        self.labels = rng.random(size) < self.scores
        self.is_harmful = self.labels == self.is_recall
        is_hard = self.is_harmful & ((self.scores < 0.5) == self.is_recall)
        self.segments = np.where(rng.random(size) < 0.2 + 0.5 * is_hard, "x", None)
        self.amounts = rng.lognormal(is_hard * 0.7, 0.7) if "weights" in features else np.ones(size)
        self.weights = np.minimum(self.amounts / 3, 1) if "weights" in features else self.amounts
        self.is_skipped = (rng.random(size) < 0.15 * self.scores) & ("skips" in features)
        self.is_reviewed = (self.scores > 0.8) & ("reviewed" in features)
        # The target lies just below the risk of one grid point.
        self.target = self.risk(0.5) - 1e-9

    def terms(self, rows, threshold):
        """Each event's weighted numerator and denominator."""
        scores, is_harmful = self.scores[rows], self.is_harmful[rows]
        errs = scores < threshold if self.is_recall else scores > threshold
        counts = is_harmful if self.is_recall else np.ones(len(rows))
        return np.array([errs & is_harmful, counts]) * self.weights[rows] * ~self.is_skipped[rows]

    def risk(self, threshold):
        return np.divide(*self.terms(np.arange(len(self.scores)), threshold).sum(axis=1))

    def config(self, mode, seed):
        other = {
            "risk": "false_positive" if self.is_recall else "false_negative",
            "target_risk": 0.2,
        }
        by_feature = {
            "segments": {"segments": ["x"]},
            "names": {"thresholds": {"other": other}},
            "full queue": {"max_pending": 500 if "negative" in self.features else 150},
            "rate": {"budget": "15000/hour"},
            "skips": {"missing_labels": "exclude_skipped"},
            "corrections": {"corrections": True},
            "negative": {"missing_labels": "negative"},
            "weights": {"max_weight": 3},
            "limit": {"threshold_range": [0.2, 0.8]},
        }
        settings = {"budget": 0.4, "label_timeout": 2.5 * MINUTE}
        for feature in self.features:
            settings |= by_feature.get(feature, {})
        return ModelConfig(
            risk="false_negative_rate" if self.is_recall else "false_positive",
            target_risk=self.target,
            confidence=1 - ALPHA / 2,
            grid_size=40,
            initial_threshold=0.5 if mode == "track" else None,
            mode=mode,
            seed=seed,
            on_drift="off",
            **settings,
        )

    def answers(self, row):
        """Pairs of a delay in rounds and a label."""
        label, is_harmful = bool(self.labels[row]), self.is_harmful[row]
        if self.is_skipped[row]:
            return [(0, None)]
        if "corrections" in self.features and is_harmful:
            return [(0, not label), (2, label)]
        return [] if "negative" in self.features and not label else [(2 * int(is_harmful), label)]


class Run:
    def __init__(self, world, mode, seed):
        self.world, self.model = world, world.config(mode, seed)
        self.rng = np.random.default_rng(seed)
        keys = ["m@1", "m@2"] if "versions" in world.features else ["m"]
        self.processor, *self.others = (ModelProcessor(key, self.model, Limits()) for key in keys)
        self.now, self.sent, self.asked = 1e9, 0, set()
        self.labels = [[] for _ in range(ROUNDS + 3)]
        self.terms = {}  # by round: of the events that were not skipped, with their label weight
        self.published = []
        self.publish()

    def publish(self):
        changes = self.processor.updates.changes(self.now)
        self.published = list({each.key: each for each in [*self.published, *changes]}.values())

    def new_batch(self, round_number):
        """In track, every third round is a flood of harmful events."""
        world, is_flood = self.world, round_number % 3 == 2
        chances = 1 + 3 * world.is_harmful * (is_flood and self.model.mode == "track")
        rows = self.rng.choice(len(chances), 1200 if is_flood else 400, p=chances / chances.sum())
        ids, nothing = list(map(str, self.sent + np.arange(len(rows)))), np.full(len(rows), None)
        self.sent += len(rows)
        threshold = self.published[0].threshold
        batch = EventBatch(
            *(world.scores[rows], text_keys(ids), np.array(ids, object), nothing, nothing),
            segments=world.segments[rows],
            served_thresholds={None: np.full(len(rows), threshold)}
            if "stated" in world.features
            else {},
            timestamps=np.full(len(rows), self.now),
            weights=world.amounts[rows],
            reviewed=world.is_reviewed[rows],
        )
        return round_number, rows, threshold, batch

    def observe(self, round_number, rows, threshold, batch, now):
        """`now` is the round in which the batch is read."""
        own = next(iter(self.processor.group)).current
        before = own.counts.events
        outputs = self.processor.on_events(CheckedEvents(batch), self.now)
        terms = self.world.terms(rows[: own.counts.events - before], threshold)
        self.terms[round_number] = np.vstack(
            [terms, np.full(terms.shape[1], getattr(own, "label_weight", 0))]
        )
        for other in self.others:
            outputs += other.on_events(
                CheckedEvents(batch._replace(items=batch.items**2)), self.now
            )
        requests = (getattr(each, "request", each) for each in outputs)
        wanted = {each.event_id for each in requests if isinstance(each, LabelRequest)}
        for event_id, row in zip(batch.ids, rows, strict=True):
            if (event_id in wanted or self.world.is_reviewed[row]) and event_id not in self.asked:
                self.asked.add(event_id)
                for delay, label in self.world.answers(row):
                    self.labels[now + delay].append(answer(event_id, label))

    def restart(self, stored):
        self.processor = ModelProcessor(self.processor.key, self.model, Limits(), unpack(stored))
        for update in self.published:
            own = self.processor.group.controllers[update.name, update.segment]
            reconcile_with_published(own, self.model, update, state_was_lost=False)
            self.processor.updates.mark_published(update)
        self.checkpoint()

    def checkpoint(self):
        marks, stored = self.processor.group.on_snapshot(), pack(self.processor.snapshot())
        self.processor.group.on_checkpoint_complete(marks)
        self.publish()
        return stored

    def is_broken(self):
        report = self.processor.reports(self.now)[0]
        progress, target = report.progress, self.world.target
        errors, among, label_weights = np.hstack(list(self.terms.values()))
        assert (report.update.generation, progress.covered_events) == (1, len(errors))
        assert progress.uncovered_events.get("skipped", 0) == self.sent - len(errors)
        bounds = {
            len(errors): progress.risk_bound,
            progress.settled_events: progress.settled_risk_bound,
        }
        if any(
            end and errors[:end].sum() > bound * among[:end].sum() + 1e-9
            for end, bound in bounds.items()
        ):
            return True
        if report.update.status == "tracking" and not progress.held_by:
            excess = label_weights * (errors - target * among)
            return excess[progress.allowance_since_event :].sum() > progress.allowance
        return (
            report.update.status == "certified"
            and self.world.risk(report.update.threshold) > target
        )

    def play(self):
        """Gives whether a promise was broken, and the last settled bound and threshold's risk."""
        stored, unsaved, features = None, [], self.world.features
        for now in range(ROUNDS):
            self.now += MINUTE
            unsaved.append(self.new_batch(now))
            self.observe(*unsaved[-1], now)
            crashes = "crashes" in features and stored and self.rng.random() < 0.3
            if crashes:
                self.restart(stored)
                for batch in unsaved:
                    self.observe(*batch, now)
            first = unsaved[0][0] if crashes else now
            for processor in (self.processor, *self.others):
                labels = [label for due in self.labels[first : now + 1] for label in due]
                processor.on_labels(labels, self.now)
                processor.expire(self.now)
            self.now += 1
            if "pin" in features and now in (2, 5):
                next(iter(self.processor.group)).pin(Pin(0.6, "") if now == 2 else None)
            if not crashes or now in (2, 5):
                stored, unsaved = self.checkpoint(), []
            if self.is_broken():
                return True, None, None
        progress = self.processor.reports(self.now)[0].progress
        return False, progress.settled_risk_bound, self.world.risk(self.published[0].threshold)


@pytest.mark.parametrize("mode", ["certify", "track"])
@pytest.mark.parametrize("features", covering_cases(), ids=", ".join)
def test_features_together(features, mode):
    world = World(features)
    runs = run_until_decided(
        lambda seed: Run(world, mode, seed).play(), RUNS, ALPHA, fails=lambda run: run[0]
    )
    assert sum(run[0] for run in runs) <= MOST_FAILURES
    bound, risk = np.median([run[1:] for run in runs if not run[0]], axis=0) / world.target
    assert bound < 0.6 / world.target and risk > 0.25, (
        "it stayed too near the safe end to prove anything"
    )


def test_the_runs_catch_labels_that_count_before_their_correction(monkeypatch):
    monkeypatch.setattr(Settings, "waits_for_deadlines", False)
    world = World(("corrections",))
    runs = run_until_decided(lambda seed: Run(world, "certify", seed).play()[0], RUNS, ALPHA)
    assert sum(runs) > MOST_FAILURES


def is_unsafe_with_segments_and_a_limit(seed):
    """All errors are in one segment. Below the score of 0.5, the risk is just above the target."""
    rng, risk = np.random.default_rng(seed), make_risk("false_positive", 0.499, grid_size=20)
    calibrator = Calibrator(risk, policy="all", confidence=1 - ALPHA, segments=["x"])
    is_error = rng.random((90, 2)) < 0.5
    for batch in is_error:
        calibrator.observe([0.5, 0.5], segments=np.where(batch, "x", None), max_requests=2)
    calibrator.settle(range(is_error.size), ~is_error.ravel())
    return calibrator.threshold < 0.5


def test_segments_and_a_limit_on_requests():
    assert sum(run_until_decided(is_unsafe_with_segments_and_a_limit, RUNS, ALPHA)) <= MOST_FAILURES


def test_the_runs_catch_a_limit_that_depends_on_its_batch(monkeypatch):
    monkeypatch.setattr(ControllerGroup, "_part_of_limit", lambda *arguments: 2 - arguments[-1])
    assert sum(run_until_decided(is_unsafe_with_segments_and_a_limit, 40, ALPHA)) > most_failures(
        40, ALPHA
    )
