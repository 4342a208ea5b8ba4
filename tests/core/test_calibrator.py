"""What the calibrator must do with every policy."""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.heuristics.policies import POLICIES
from rcps_ops.core.heuristics.policies.base import Policy
from rcps_ops.core.proof.bounds.plan import SamplingPlan
from rcps_ops.core.state.migration import FORMAT
from rcps_ops.core.state.packing import pack, unpack
from rcps_ops.errors import InvalidRowsError, StateError
from tests.support.needs import needs_torch
from tests.support.populations import POPULATIONS

RISK = make_risk("false_positive", 0.1, grid_size=200)


@pytest.fixture(params=POLICIES)
def policy(request):
    if request.param == "learned":
        needs_torch()
    return request.param


def feed(calibrator, rng, events, answered=1.0):
    scores = rng.random(events)
    requests = calibrator.observe(scores)
    labels = rng.random(len(requests.rows)) < scores[requests.rows]
    count = int(answered * len(labels))
    calibrator.settle(requests.ids[:count], labels[:count])
    return requests


@pytest.mark.parametrize("name", POPULATIONS)
def test_every_policy_certifies_every_risk_and_resumes_exactly(name, policy):
    population, rng = POPULATIONS[name], np.random.default_rng(0)
    risk = population.make_risk(0.4)
    first, second = (Calibrator(risk, budget=0.3, policy=policy, confidence=0.99) for _ in "12")
    late = [], []
    for round_number in range(6):
        items, labels = population.take(rng.integers(400, size=600))
        if round_number == 4:
            second.restore(unpack(pack(first.snapshot())))
        calibrators = [first, second][: 1 + (round_number >= 4)]
        requests = [calibrator.observe(items) for calibrator in calibrators]
        for calibrator in calibrators:
            calibrator.settle(*late)
        assert requests[0].ids == requests[-1].ids
        assert requests[0].probabilities == pytest.approx(requests[-1].probabilities)
        late = requests[0].ids, [labels[row] for row in requests[0].rows]
    assert first.status == "certified"
    assert (first.threshold, first.progress) == (second.threshold, second.progress)


@pytest.mark.parametrize("budget", [0.3, 0.05, 0.01, 0.001])
@pytest.mark.parametrize("policy", ["auto", "uniform", "oblivious"])
def test_the_share_requested_keeps_to_the_budget(policy, budget):
    # 5% of 8,000 labels is 4.5 binomial standard deviations.
    calibrator, rng = Calibrator(RISK, budget=budget, policy=policy), np.random.default_rng(0)
    for _ in range(40):
        feed(calibrator, rng, int(200 / budget))
    assert (
        0.8 * budget <= calibrator.progress.requests / calibrator.progress.events <= 1.05 * budget
    )


@pytest.mark.filterwarnings("ignore:events were skipped")
def test_state_stops_growing(policy):
    calibrator = Calibrator(RISK, budget=0.3, policy=policy, remembered_ids=2000, max_pending=300)
    rng, sizes = np.random.default_rng(0), []
    for batch in range(60):
        scores = rng.random(500)
        requests = calibrator.observe(scores, range(500 * batch, 500 * batch + 500), deadline=batch)
        answered = rng.random(len(requests.ids)) < 0.9
        labels = rng.random(500) < scores
        calibrator.settle(np.array(requests.ids)[answered], labels[requests.rows][answered])
        calibrator.expire(batch - 5)
        sizes.append(len(pack(calibrator.snapshot())["data"]))
    assert max(sizes[40:]) <= 1.1 * max(sizes[:30])


class Reckless(Policy):
    name = "reckless"

    def plan(self, context):
        return SamplingPlan(
            window_start=context.served_index // 2, target_index=0, q_min_in_window=0.3, q_min=0.01
        )

    def propose(self, events):
        wild = np.resize([np.nan, np.inf, -np.inf, -3, 0, 7, 1e-9], len(events.breakpoints))
        return wild, wild[::-1]


@pytest.mark.parametrize("name", ["false_positive", "false_negative_rate", "false_discovery_rate"])
def test_no_proposal_can_lose_more_than_the_wealth(name, monkeypatch):
    monkeypatch.setitem(POLICIES, "reckless", Reckless)
    risk = make_risk(name, 0.2, grid_size=40)
    calibrator = Calibrator(risk, policy="reckless")
    calibrator.observe(np.random.default_rng(0).random(5000))
    records, indices = (
        calibrator._own.current.pending.records[:, None],
        np.arange(risk.safe_index + 1),
    )
    side = (indices >= records["breakpoint"]).astype(int)
    scale = np.where(
        indices >= records["window_start"], records["s_in_window"], records["s_below_window"]
    )
    for predicted in (records["r_hat"], 0):
        for raw_loss in (0, 1):
            weighted = predicted + (raw_loss - predicted) / records["q"]
            z = scale * (0.2 - risk.loss_intercept[side] - risk.loss_slope[side] * weighted)
            assert z.min() >= -1 - 1e-12


def test_a_label_that_nobody_asked_for_changes_nothing():
    calibrator = Calibrator(RISK, budget=0.1)
    requests = calibrator.observe(np.full(500, 0.9))
    before = pack(calibrator.snapshot())
    unasked = sorted(set(range(500)) - set(requests.ids))
    assert not calibrator.settle(unasked, [1] * len(unasked)).any()
    assert pack(calibrator.snapshot()) == before


def test_one_bad_label_refuses_its_batch_and_loses_nothing():
    calibrator = Calibrator(RISK, policy="all")
    calibrator.observe([0.1, 0.2, 0.3], ["a", "b", "c"])
    with pytest.raises(InvalidRowsError, match="row 1: label 'maybe'"):
        calibrator.settle(["c", "a"], [1, "maybe"])
    with pytest.warns(RuntimeWarning, match="contradicted"):
        assert calibrator.settle(["c", "a", "a"], [1, 0, 1]).tolist() == [True, True, False]
    assert (calibrator.progress.labels, calibrator.progress.pending) == (2, 1)


def test_asking_pauses_at_max_pending_and_resumes_after_time_outs():
    calibrator = Calibrator(RISK, policy="all", max_pending=10)
    with pytest.warns(RuntimeWarning, match="10 requests are open"):
        assert calibrator.observe(np.full(25, 0.5), deadline=60).ids == list(range(10))
    assert (calibrator.progress.events, calibrator.progress.skipped) == (10, 15)
    assert (calibrator.expire(59), calibrator.expire(60)) == (0, 10)
    assert calibrator.observe([0.5]).ids == [25]


def test_a_straggler_stalls_nothing():
    calibrator, rng = Calibrator(RISK, budget=0.3), np.random.default_rng(0)
    calibrator.observe(np.full(10, 0.99))
    for _ in range(10):
        feed(calibrator, rng, 1000)
    assert calibrator.progress.pending > 0
    assert calibrator.threshold < 0.68


@pytest.mark.parametrize(
    ("risk", "options", "generation"),
    [
        (RISK, {"budget": 0.01, "policy": "uniform", "max_pending": 5, "seed": 9}, 1),
        (RISK, {"confidence": 0.99}, 2),
        (make_risk("false_positive", 0.2, grid_size=200), {}, 2),
        (make_risk("false_positive", 0.1, grid_size=300), {}, 2),
        (make_risk("false_positive_rate", 0.1, grid_size=200), {}, 2),
    ],
)
def test_only_a_change_that_voids_the_wealth_starts_a_generation(risk, options, generation):
    old, new = Calibrator(RISK, budget=0.3), Calibrator(risk, **options)
    feed(old, np.random.default_rng(0), 3000)
    new.restore(old.snapshot())
    assert new.generation == generation
    assert new.status == ("certified" if generation == 1 else "warming_up")


def test_a_snapshot_from_a_newer_release_is_refused():
    with pytest.raises(StateError, match="upgrade"):
        Calibrator(RISK).restore({"format": FORMAT + 1})


def test_precision_is_certified_below_a_band_of_confident_errors():
    calibrator = Calibrator(make_risk("false_discovery_rate", 0.25), budget=0.1)
    rng = np.random.default_rng(0)
    for _ in range(20):
        scores = rng.random(1000)
        labels = rng.random(1000) < np.where(scores > 0.95, 0.4, np.where(scores > 0.4, 0.9, 0.1))
        requests = calibrator.observe(scores)
        calibrator.settle(requests.ids, labels[requests.rows])
    assert calibrator.threshold < 0.4


@pytest.mark.parametrize("number", [0, 7, -7, 2**63, 2**64 + 7, 10**30])
def test_a_number_and_its_text_are_one_id(number):
    calibrator = Calibrator(RISK, policy="all")
    assert calibrator.observe([0.5, 0.5], [number, str(number)]).ids == [number]
    assert calibrator.settle(np.array([str(number)]), [1]).all()


def test_only_plain_decimal_text_is_a_number():
    ids = [7, "007", "+7", " 7", "7\n", "7.0", "\u0667", 0, "-0", str(2**64 + 7), "7" * 5000]
    assert Calibrator(RISK, policy="all").observe([0.5] * len(ids), ids).ids == ids


def test_a_fault_is_warned_of_once_at_the_callers_line():
    rng = np.random.default_rng(0)
    scores = rng.random(2000)
    calibrator = Calibrator(RISK)
    calibrator.warm_start(scores, rng.random(2000) < scores)
    with pytest.warns(RuntimeWarning, match="differ from the warm start") as caught:
        for _ in range(10):
            calibrator.observe(rng.random(1000) / 2)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("logits", "as_score", "setting"),
    [(False, lambda p: 1 - p, "lower_is_positive"), (True, lambda p: 99 * p, "score_range")],
)
def test_scores_that_do_not_fit_their_settings_are_warned_of_once(logits, as_score, setting):
    calibrator = Calibrator(make_risk("recall", at_least=0.9, logits=logits), budget=0.3)
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning) as caught:
        for _ in range(20):
            chances = rng.random(1000)
            requests = calibrator.observe(as_score(chances))
            calibrator.settle(requests.ids, (rng.random(1000) < chances)[requests.rows])
    assert sum(setting in str(each.message) for each in caught) == 1
