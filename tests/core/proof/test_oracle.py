"""Our sums against the paper's product of bets."""

import numpy as np
import pytest

from rcps_ops import Calibrator
from rcps_ops.core.proof.bounds.wealth import log_wealth
from tests.support.oracle import Oracle
from tests.support.populations import POPULATIONS

TARGET = 0.2


def our_log_wealth(calibrator, risk):
    return log_wealth(calibrator._own.current.sums.between(0, risk.safe_index + 1))[-1]


def observe_beside_oracle(calibrator, risk, population, rows, oracle):
    """Give the oracle the same bets, and the true loss of every request."""
    current, (items, labels) = calibrator._own.current, population.take(rows)
    assess, bets = current.sampler.assess, []

    def spy(events, weights):
        predictions, probabilities = assess(events)
        # A block may end early, and then the rest of its events are assessed again.
        del bets[current.sums.events - first :]
        bets.extend(
            (current.sampler.plan, *bet) for bet in zip(predictions, probabilities, strict=True)
        )
        return predictions, probabilities

    first, current.sampler.assess = current.sums.events, spy
    requests = calibrator.observe(items)
    del current.sampler.assess
    indices = np.arange(risk.safe_index + 1)
    breakpoints = risk.breakpoints(risk.read(items))
    for row, (plan, prediction, probability) in enumerate(bets):
        side = (indices >= breakpoints[row]).astype(int)
        predictions = risk.loss_intercept[side] + np.outer([prediction, 0], risk.loss_slope[side])
        scale = 1 / (
            1 / np.where(indices >= plan.window_start, plan.q_min_in_window, plan.q_min) - TARGET
        )
        loss = None
        if row in requests.rows:
            plain = [population.plain(items[row], labels[row], t) for t in risk.thresholds]
            loss = np.array([counted + TARGET * (1 - among) for counted, among in plain])
        oracle.add(scale, predictions, probability, loss)
    return requests.ids, [labels[row] for row in requests.rows]


@pytest.mark.parametrize("policy", ["auto", "all", "uniform"])
@pytest.mark.parametrize("name", POPULATIONS)
def test_our_wealth_is_just_below_the_exact_mixtures(name, policy):
    population, rng = POPULATIONS[name], np.random.default_rng(1)
    risk = population.make_risk(TARGET, grid_size=24)
    calibrator = Calibrator(risk, budget=0.3, policy=policy)
    oracle, late = Oracle(TARGET, risk.safe_index + 1), ([], [])
    for _ in range(4):
        rows = rng.integers(len(population.labels), size=50 if policy == "all" else 150)
        ids, labels = observe_beside_oracle(calibrator, risk, population, rows, oracle)
        assert (our_log_wealth(calibrator, risk) <= oracle.log_wealth() + 1e-9).all()
        calibrator.settle(ids[3:], labels[3:])
        late[0].extend(ids[:3]), late[1].extend(labels[:3])
        assert (our_log_wealth(calibrator, risk) <= oracle.log_wealth() + 1e-9).all()
    calibrator.settle(*late)
    ours, exact = our_log_wealth(calibrator, risk), oracle.log_wealth()
    assert oracle.lowest_z >= -1 - 1e-12
    assert (ours <= exact + 1e-9).all()
    assert (ours >= exact - 0.15 * np.abs(exact) - 0.3).all(), "the bound gives away too much"


def assert_same(left, right):
    if isinstance(left, dict):
        assert left.keys() == right.keys()
        left, right = list(left.values()), list(right.values())
    if isinstance(left, list):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    elif left is None or isinstance(left, str):
        assert left == right
    else:
        np.testing.assert_allclose(left, right, atol=1e-9)


@pytest.mark.parametrize("name", POPULATIONS)
def test_the_order_of_labels_leaves_no_trace(name):
    population = POPULATIONS[name]
    risk = population.make_risk(TARGET)
    items, labels = population.take(np.arange(400))
    states = []
    for order in range(3):
        calibrator = Calibrator(risk, budget=0.5)
        rows = calibrator.observe(items).rows
        wealth = our_log_wealth(calibrator, risk)
        for part in np.array_split(np.random.default_rng(order).permutation(rows), 1 + 6 * order):
            calibrator.settle(part, [None if row % 50 == 0 else labels[row] for row in part])
            before, wealth = wealth, our_log_wealth(calibrator, risk)
            assert (wealth >= before - 1e-9).all(), "an answer lowered the wealth"
        state = calibrator.snapshot()
        state["controllers"][0]["current"]["sums"] = calibrator._own.current.sums.between(
            0, risk.safe_index + 1
        )
        # These three memories forget in the order in which the answers came.
        del state["settlement"], state["controllers"][0]["current"]["overdue"]
        answers = state["controllers"][0]["current"]["answers"]
        answers["counts"] = answers["counts"][0]
        states.append(state)
    assert_same(states[0], states[1])
    assert_same(states[0], states[2])
