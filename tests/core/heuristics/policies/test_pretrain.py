import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.heuristics.boundary import BoundaryEstimate
from rcps_ops.core.heuristics.policies import make_policy
from rcps_ops.core.heuristics.policies.base import PlanningContext, PolicyInputs
from rcps_ops.core.heuristics.policies.normaliser import Normaliser
from rcps_ops.core.proof.bounds.plan import loss_ranges
from rcps_ops.core.risks import RISKS
from rcps_ops.evaluation.trial import Dataset, run_trial
from tests.support.needs import needs_torch


def test_asks_in_proportion_to_the_models_spread_at_the_current_threshold():
    risk, scores = make_risk("false_positive", 0.1), np.linspace(0.001, 0.999, 2000)
    breakpoints, certified = risk.breakpoints(scores), int(risk.thresholds.searchsorted(0.6)) + 1
    policy = make_policy("pretrain", risk)
    plan = policy.plan(
        PlanningContext(0.1, 0.1, certified, BoundaryEstimate(0, 0, 0), breakpoints, 1 - scores)
    )
    predictions, wishes = policy.propose(
        PolicyInputs(breakpoints, 1 - scores, loss_ranges(risk, breakpoints, 0), None)
    )

    sigma = np.sqrt(scores * (1 - scores)) * (scores > 0.6)
    assert predictions == pytest.approx(1 - scores)
    assert wishes / wishes.max() == pytest.approx(sigma / sigma.max())
    assert np.maximum(wishes, plan.q_min_in_window).mean() == pytest.approx(0.1, rel=0.01)


def test_the_game_follows_spreads_and_budgets_that_keep_changing():
    generator, normaliser = np.random.default_rng(0), Normaliser()
    shares = np.full(500, 1 / 500)
    for _ in range(500):
        budget = 10 ** generator.uniform(-3, -0.5)
        sigma = generator.random(500) ** generator.uniform(0.2, 4) * generator.uniform(0.1, 0.5)
        normaliser.play(budget, sigma, np.full(500, budget / 2), shares)
        spent = np.clip(normaliser.probabilities(sigma), budget / 2, 1).mean()
        assert spent == pytest.approx(budget, rel=0.05)


def test_a_long_spell_with_nothing_to_ask_about_is_not_followed_by_a_spree():
    normaliser, floors, shares = Normaliser(), np.full(4, 0.05), np.full(4, 0.25)
    for spread in [0.0] * 1000 + [0.5]:
        normaliser.play(0.1, np.full(4, spread), floors, shares)
    assert normaliser.probabilities(np.array([0.5])) == pytest.approx([0.1], rel=0.01)


def data_for(risk, generator, rows=20_000):
    if risk == "interval_miscoverage":
        return Dataset(np.zeros(rows), generator.normal(size=rows))
    if risk == "missed_labels":
        scores = generator.random((rows, 5)) ** 2
        return Dataset(scores, generator.random(scores.shape) < scores)
    if risk in ("miscoverage", "selective_error"):
        scores = generator.dirichlet(np.full(5, 0.2), rows)
        return Dataset(scores, (np.log(scores) + generator.gumbel(size=scores.shape)).argmax(1))
    scores = generator.random(rows)
    return Dataset(scores, generator.random(rows) < scores)


@pytest.mark.parametrize("budget", [0.3, 0.01])
@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("policy", ["pretrain", "learned"])
def test_the_papers_policies_certify_within_the_budget(policy, risk, budget):
    if policy == "learned":
        needs_torch()
    generator = np.random.default_rng(0)
    data = data_for(risk, generator)
    calibrator = Calibrator(make_risk(risk, 0.2), policy=policy, budget=budget)
    *_, last = run_trial(calibrator, data, lambda n: generator.integers(20_000, size=n), [2000])
    assert calibrator.status == "certified"
    assert last.labels / last.events <= 1.05 * budget
