import numpy as np
import pytest
from scipy.stats import binom

from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.heuristics.policies import POLICIES
from rcps_ops.core.heuristics.policies.base import Policy
from rcps_ops.core.proof.bounds.plan import SamplingPlan
from rcps_ops.core.risks import make_risk
from rcps_ops.core.settings import Settings
from rcps_ops.evaluation.annotator import Annotator
from rcps_ops.evaluation.trial import batch_sizes, run_trial
from rcps_ops.io.datasets import Dataset

RISK = make_risk("false_positive", 0.1)
SCORES = np.random.default_rng(0).random(5000)
DATA = Dataset(SCORES, np.random.default_rng(1).random(5000) < SCORES)


def in_order():
    rows = iter(range(len(SCORES)))
    return lambda count: np.array([row for _, row in zip(range(count), rows, strict=False)], int)


def resampled(seed=0):
    rng = np.random.default_rng(seed)
    return lambda count: rng.integers(len(SCORES), size=count)


@pytest.mark.parametrize("policy", ["auto", "all", "uniform"])
def test_one_pass_counts_every_row_once_and_in_order(policy):
    counted = []

    class Watched(Calibrator):
        def observe(self, scores, **options):
            before = self.progress.events
            requests = super().observe(scores, **options)
            counted.extend(scores[: self.progress.events - before])
            return requests

    steps = list(run_trial(Watched(RISK, policy=policy), DATA, in_order(), [7, 33, 5000]))
    assert counted == SCORES.tolist()
    assert (steps[-1].events, steps[-1].skipped) == (5000, 0)
    assert {7, 33} <= {step.labels for step in steps}


def test_rows_that_come_while_asking_is_paused_are_counted():
    calibrator = Calibrator(RISK, policy="all", max_pending=50)
    *_, last = run_trial(calibrator, DATA, in_order(), [5000], Annotator(delay=500))
    assert last.skipped > 0
    assert last.events == calibrator.progress.events == 5000 - last.skipped


def test_late_labels_hold_the_threshold_back_and_are_waited_for():
    *_, prompt = run_trial(Calibrator(RISK, policy="all"), DATA, in_order(), [1000])
    calibrator = Calibrator(RISK, policy="all")
    *_, before, last = run_trial(calibrator, DATA, in_order(), [1000], Annotator(delay=1e7))
    assert before.threshold > 0.9  # with no answers, every flagged event counts as an error
    assert last.threshold == pytest.approx(prompt.threshold, abs=0.02)
    assert (calibrator.progress.pending, calibrator.progress.labels) == (0, 1000)


def test_the_annotator_is_as_slow_and_forgetful_as_asked():
    annotator, rows = Annotator(delay=100, loss=0.2), np.arange(5000)
    annotator.request(rows.tolist(), rows, np.full(5000, 1000))
    ids, answers = annotator.answer(rows, now=1100)
    low, high = binom.interval(1 - 1e-6, 5000, 1 - np.exp(-1))
    assert low <= len(ids) <= high
    low, high = binom.interval(1 - 1e-6, len(ids), 0.2)
    assert low <= annotator.lost == answers.count(None) <= high
    assert all(answer in (None, row) for row, answer in zip(ids, answers, strict=True))


def test_a_trial_ends_when_the_policy_asks_for_next_to_nothing(monkeypatch):
    class Miser(Policy):
        name = "miser"

        def plan(self, context):
            return SamplingPlan(window_start=0, target_index=0, q_min_in_window=1e-12, q_min=1e-12)

    monkeypatch.setitem(POLICIES, "miser", Miser)
    *_, last = run_trial(Calibrator(RISK, policy="miser"), DATA, resampled(), [20])
    assert (last.labels, last.events) == (0, 50 * 20 / 0.05)


def test_thresholds_stay_safe_with_late_and_lost_labels():
    curve = dict(zip(RISK.thresholds, RISK.curve(DATA.items, DATA.labels), strict=True))
    risks = []
    for seed in range(40):
        annotator = Annotator(delay=500, loss=0.01, seed=seed)
        calibrator = Calibrator(RISK, budget=0.2, seed=seed)
        *_, last = run_trial(calibrator, DATA, resampled(seed), [500], annotator)
        risks.append(curve[last.threshold])
    assert sum(risk > 0.1 for risk in risks) <= binom.isf(1e-3, 40, 0.05)
    assert np.mean(risks) > 0.03


def sizes(rows, budget, thresholds, mode):
    next_size = batch_sizes(rows, budget, thresholds, mode)
    found = []
    read = 0
    while read < rows:
        found.append(next_size(read))
        read += found[-1]
    return found


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_a_hundred_segments_get_few_batches_but_enough_to_learn_from(mode):
    assert len(sizes(100_000, 0.05, 3, mode)) == 250
    assert 8 <= len(sizes(100_000, 0.05, 101, mode)) <= 30


@pytest.mark.parametrize("budget", [0.01, 1.0])
def test_no_batch_asks_for_so_many_labels_that_sampling_pauses(budget):
    assert budget * max(sizes(5_000_000, budget, 1001, "certify")) <= Settings.max_pending / 2
