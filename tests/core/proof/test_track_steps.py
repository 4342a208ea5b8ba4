"""Exact tests of the proof of track in docs/guarantee.md, by its steps."""

import math

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.heuristics.policies import POLICIES
from rcps_ops.core.heuristics.policies.base import Policy
from rcps_ops.core.proof.bounds.charges import charge, lowest_q
from rcps_ops.core.proof.bounds.debt import Debt
from rcps_ops.core.proof.bounds.plan import SamplingPlan
from rcps_ops.core.proof.control.served_thresholds import PublishedHistory
from rcps_ops.messages import ThresholdUpdate
from tests.support.populations import POPULATIONS
from tests.support.processors import ProcessorDriver, answer

TARGET, BUDGET, B, CAP = 0.2, 0.05, 0.16, 40
MARGIN = math.log(1 / 0.05) / B
FLAGS = make_risk("false_positive", TARGET, grid_size=100)


def test_t1_the_charge_makes_a_martingale():
    x = np.linspace(-1, 1, 41)
    for q in (lowest_q(np.maximum(x, 0.01), B), np.full(41, 0.9), np.ones(41)):
        mean = (1 - q) * np.exp(B * x) + q * np.exp(B * (x - charge(x, q, B)))
        np.testing.assert_allclose(mean, 1, rtol=1e-12)


class Stingy(Policy):
    """Asks for next to nothing, and predicts the same raw loss for every event."""

    name = "stingy"

    def plan(self, context):
        return SamplingPlan(window_start=0, target_index=0, q_min_in_window=0.004, q_min=0.004)

    def propose(self, events):
        return np.full(len(events.breakpoints), 0.3), np.zeros(len(events.breakpoints))


def plain_charge(x, q):
    return -math.log(1 - (1 - math.exp(-B * x)) / q) / B


def largest_suffix(charges):
    return max(np.cumsum(charges[::-1]).max(), 0)


@pytest.mark.parametrize("missing_labels", ["error", "exclude"])
@pytest.mark.parametrize("name", POPULATIONS)
def test_t1_to_t3_the_account_is_the_plain_sum_of_charges(name, missing_labels, monkeypatch):
    monkeypatch.setitem(POLICIES, "stingy", Stingy)
    population, rng = POPULATIONS[name], np.random.default_rng(0)
    risk = population.make_risk(TARGET)
    calibrator = Calibrator(
        risk, mode="track", policy="stingy", budget=BUDGET, missing_labels=missing_labels
    )
    items, labels = population.take(rng.integers(400, size=2500))
    served = rng.integers(risk.safe_index + 1, size=2500)
    requests = calibrator.observe(items, served_threshold=risk.thresholds[served], deadline=1)
    sides = (risk.breakpoints(risk.read(items)) <= served).astype(int)
    predicted = risk.loss_intercept[sides] + 0.3 * risk.loss_slope[sides]
    highest = np.maximum(risk.highest_loss, TARGET * (missing_labels == "exclude"))[sides]
    predicted = np.where(served == risk.safe_index, highest, predicted)
    charges = BUDGET * (predicted - TARGET)

    # A third of the requests get a label, a third time out, and a third of those are answered late.
    rows, q = requests.rows.tolist(), dict(zip(requests.rows, requests.probabilities, strict=True))
    assert len(rows) >= 6
    answered, late = rows[::3], rows[1::3] if missing_labels == "error" else []
    account = calibrator._own.current.account
    worst = charges.copy()
    worst[rows] += [plain_charge(BUDGET * (highest - predicted)[row], q[row]) for row in rows]
    assert account.debt.worst == pytest.approx(largest_suffix(worst))
    assert calibrator.progress.allowance == pytest.approx(max(CAP, largest_suffix(worst)) + MARGIN)

    calibrator.settle(answered, [labels[row] for row in answered])
    calibrator.expire(2)
    calibrator.settle(late, [labels[row] for row in late])
    for row in rows:
        loss = highest[row] if missing_labels == "error" else TARGET
        if row in answered + late:
            threshold = risk.thresholds[served[row]]
            numerator, denominator = population.plain(items[row], labels[row], threshold)
            loss = numerator + TARGET * (1 - denominator)
        charges[row] += plain_charge(BUDGET * (loss - predicted[row]), q[row])
    assert account.debt.total == pytest.approx(charges.sum())
    assert account.debt.expected == pytest.approx(largest_suffix(charges))


def test_t3_the_debt_is_the_largest_suffix_sum_in_whatever_order_labels_come():
    rng, debt = np.random.default_rng(0), Debt()
    charges, upsides, positions, open_ordinals = np.empty(0), np.empty(0), [], []
    for step in range(400):
        new, sampled = rng.normal(size=6), np.flatnonzero(rng.random(6) < 0.4)
        ordinals, upside = len(positions) + np.arange(len(sampled)), np.zeros(6)
        upside[sampled] = rng.random(len(sampled))
        debt.add(new, sampled, ordinals, upside[sampled])
        positions += (len(charges) + sampled).tolist()
        charges, upsides = np.r_[charges, new], np.r_[upsides, upside]
        open_ordinals = rng.permutation([*open_ordinals, *ordinals]).astype(int)
        closed, open_ordinals = np.split(open_ordinals, [rng.integers(4 + 3 * (step > 250))])
        changes = rng.normal(size=len(closed))
        debt.revise(closed, changes)
        debt.forget(closed)
        where = np.array(positions, int)[closed]
        charges[where], upsides[where] = charges[where] + changes, 0
        assert debt.expected == pytest.approx(largest_suffix(charges))
        assert debt.worst == pytest.approx(largest_suffix(charges + upsides))


def test_t4_the_safe_end_is_served_from_the_cap_until_the_debt_falls():
    calibrator = Calibrator(FLAGS, mode="track", policy="all", initial_threshold=0.5)
    current, cap = calibrator._own.current, 800
    current._steering.choose = lambda *_: 50  # it never heeds the debt
    for errors in range(50, 1100, 50):
        requests = calibrator.observe(np.full(50, 0.9), served_threshold=0.5)
        calibrator.settle(requests.ids, [0] * 50)
        assert calibrator.progress.allowance_used == pytest.approx(errors * (1 - TARGET) / cap)
        assert (calibrator.threshold == 1) == (calibrator.progress.allowance_used >= 1)
    while calibrator.threshold == 1:
        assert calibrator.progress.allowance_used >= 0.9
        calibrator.settle(calibrator.observe(np.full(50, 0.9)).ids, [0] * 50)


def test_t4_precision_leaves_the_safe_end_again_and_its_allowance_keeps_the_debt():
    calibrator = Calibrator(make_risk("precision", at_least=0.8), mode="track", policy="all")
    for score, label, served in [(0.5, 0, 0.1)] * 3 + [(0.9, 1, None)] * 20:
        requests = calibrator.observe(np.full(500, score), served_threshold=served)
        calibrator.settle(requests.ids, [label] * 500)
        debt = calibrator._own.current.account.debt.worst
        assert calibrator.progress.allowance > debt
    assert calibrator.threshold < 0.9


@pytest.mark.parametrize("missing_labels", ["error", "exclude_skipped"])
def test_t4_the_allowance_does_not_grow_at_the_safe_end_when_labels_never_come(missing_labels):
    risk = make_risk("recall", at_least=0.8, grid_size=100)
    calibrator = Calibrator(risk, mode="track", missing_labels=missing_labels)
    for day in range(5):
        calibrator.observe(np.linspace(0, 1, 5000), served_threshold=0, deadline=day)
        calibrator.expire(day)
    assert calibrator.progress.missing > 100
    assert calibrator._own.current.account.debt.worst == pytest.approx(0)


def test_t2_a_restored_generation_keeps_its_bet():
    calibrator = Calibrator(FLAGS, mode="track", budget=1.0)
    calibrator.restore(Calibrator(FLAGS, mode="track", budget=BUDGET).snapshot())
    assert calibrator._own.current.account.b == B


@pytest.mark.parametrize("name", ["false_positive", "false_discovery_rate"])
@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("served", [-1, 0.5001, 0.5003, 7])
def test_a_threshold_off_the_grid_is_charged_at_least_its_loss(name, label, served):
    for score in (0, 0.5002):
        calibrator = Calibrator(make_risk(name, TARGET), mode="track", policy="all")
        calibrator.settle(calibrator.observe([score], served_threshold=served).ids, [label])
        numerator, denominator = POPULATIONS[name].plain(score, label, served)
        assert calibrator._own.current.account.debt.total >= numerator - TARGET * denominator - 1e-9


def test_t5_an_event_is_charged_at_the_threshold_of_its_timestamp_or_its_own():
    driver = ProcessorDriver(mode="track", policy="all", initial_threshold=0.2)
    first = driver.now
    driver.work(2000)
    driver.now += 100
    (update,) = driver.processor.emit_thresholds(driver.now)
    assert update.threshold > 0.4
    debt = next(iter(driver.processor.group)).current.account.debt
    for timestamp, served, expected in [
        (first - 1, np.nan, 0),
        (first + 99, np.nan, 0.9),
        (first + 101, np.nan, -0.1),
        (first + 101, 0.1, 0.9),
        (first - 1, 0.1, 0.9),
    ]:
        before = debt.total
        driver.send([0.3], timestamp=timestamp, served_threshold=served)
        driver.processor.on_labels([answer(driver.sent - 1, 0)], driver.now)
        assert debt.total - before == pytest.approx(expected)


def test_t5_forgotten_thresholds_are_covered_by_the_oldest_entry():
    history, indices = PublishedHistory(), np.random.default_rng(0).permutation(2100)
    for time, index in enumerate(indices.tolist()):
        history.add(time, (index, index))
    entries, (low, high) = history.at(np.arange(2100) + 0.5)
    assert entries.max() < 2048
    assert ((low <= indices) & (indices <= high)).all()


def test_t5_only_a_complete_checkpoint_moves_the_threshold():
    driver = ProcessorDriver(mode="track", policy="all", initial_threshold=0.2)
    group = driver.processor.group
    outputs = driver.send([0.3] * 300)
    outputs += driver.processor.on_labels([answer(at, 0) for at in range(300)], driver.now)
    marks = group.on_snapshot()
    outputs += driver.processor.emit_thresholds(driver.now)
    assert [each.threshold for each in outputs if isinstance(each, ThresholdUpdate)] == [0.2]
    group.on_checkpoint_complete(marks)
    assert driver.processor.emit_thresholds(driver.now)[0].threshold >= 0.3
