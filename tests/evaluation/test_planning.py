import numpy as np
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.errors import ConfigError
from rcps_ops.evaluation.planning import forecast
from rcps_ops.evaluation.planning.costs import _alpha_share
from rcps_ops.evaluation.planning.goal import goal_from_scores
from rcps_ops.evaluation.planning.trade_off import period_intervals
from rcps_ops.evaluation.simulation import Population, paper_population, run_trials
from rcps_ops.io.datasets import Dataset
from tests.support.needs import shared_data

RISK = make_risk("false_positive", 0.1)
SCORES = (np.arange(20_000) + 0.5) / 20_000


def test_the_optimum_is_the_papers_closed_form():
    # At a slack of 0.02, β = 0.6. Above it the loss has mean 1 − x and variance x(1 − x).
    flagged = SCORES > 0.6
    mean_spread = np.mean(np.sqrt(SCORES * (1 - SCORES)) * flagged)
    second_moment = 0.02**2 + mean_spread**2 / 0.05 + np.var((1 - SCORES) * flagged)
    optimum = forecast(RISK, SCORES, 0.02001, budget=0.05).optimum
    assert optimum.bet == pytest.approx(0.02 / (2 * second_moment), rel=0.002)
    assert optimum.growth_rate == pytest.approx(0.02**2 / (4 * second_moment), rel=0.002)
    assert optimum.events == pytest.approx(np.log(20) / optimum.growth_rate, abs=1)
    assert optimum.labels == pytest.approx(0.05 * optimum.events, rel=0.002)


def intervals():
    values = np.random.default_rng(0).normal(size=20_000)
    risk = make_risk("interval_miscoverage", 0.1, grid_size=4000)
    return Population(risk, Dataset(np.zeros(len(values)), values))


def recall():
    return Population(make_risk("false_negative_rate", 0.1), paper_population(20_000).data)


@pytest.mark.parametrize(
    ("populate", "policy"), [(paper_population, "auto"), (recall, "all"), (intervals, "uniform")]
)
def test_replay_reaches_the_slack_after_the_labels_and_events_foreseen(populate, policy):
    population = populate()
    cost = forecast(population.risk, population.data.items, 0.04, budget=0.1).policies[policy]
    outcomes = run_trials(population, policy, [cost.labels], 60, budget=0.1)
    slack, error = outcomes.slack_at(cost.labels)
    assert abs(slack - 0.04) <= 0.1 * 0.04 + 3 * error
    assert outcomes.events.mean() == pytest.approx(cost.events, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "risk", "policy", "slack"),
    [
        ("toxicity_perspective", make_risk("recall", at_least=0.8), "all", 0.14),
        (
            "pathmnist_resnet50",
            make_risk("coverage", at_least=0.95, sets="threshold"),
            "auto",
            0.02,
        ),
    ],
)
def test_labels_correct_the_forecast_for_miscalibrated_scores(name, risk, policy, slack):
    arrays = shared_data(name)
    data = Dataset(arrays["scores"].astype(np.float64), arrays["labels"])
    trusting, informed = (
        forecast(risk, data.items, slack, labels=labels, budget=0.3).policies[policy].labels
        for labels in ((), data.labels)
    )
    stops = [trusting, informed // 4, informed]
    outcomes = run_trials(Population(risk, data), policy, sorted(stops), 10)
    (too_few, _), (quarter, _), (enough, error) = map(outcomes.slack_at, stops)
    assert min(too_few, quarter) > slack > enough - 3 * error


def test_labels_that_follow_the_scores_leave_the_forecast_as_it_is():
    data = paper_population(20_000).data
    trusting, informed = (
        forecast(RISK, data.items, 0.02001, labels=labels) for labels in ((), data.labels)
    )
    assert informed.optimum.labels == pytest.approx(trusting.optimum.labels, rel=0.05)
    for policy, cost in trusting.policies.items():
        assert informed.policies[policy].labels == pytest.approx(cost.labels, rel=0.05)


def test_half_the_slack_takes_about_four_times_the_labels():
    coarse, fine = (forecast(RISK, SCORES, slack).policies["all"] for slack in (0.02, 0.01))
    assert 3.8 < fine.labels / coarse.labels < 4.8


def test_an_overconfident_model_does_not_make_sets_look_cheap():
    risk = make_risk("miscoverage", 0.1)
    humble, bold = (np.tile([top, 1 - top], (50, 1)) for top in (0.7, 1 - 1e-9))
    costs = [forecast(risk, scores, 0.02).policies["all"].labels for scores in (humble, bold)]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)


def test_says_when_ties_rule_out_the_slack():
    # Flagging only the scores of 0.9 has a risk of 0.05, and flagging all of them 0.3.
    assert forecast(RISK, [0.5, 0.9] * 50, 0.01).slack == pytest.approx(0.05)


def test_says_when_the_target_is_infeasible():
    with pytest.raises(RcpsOpsError, match="only the safe end"):
        forecast(make_risk("false_discovery_rate", 0.1), SCORES / 2, 0.02)


@pytest.mark.parametrize(
    "setting", [{"slack": 0}, {"slack": 0.1}, {"budget": 0}, {"confidence": 1}]
)
def test_names_a_wrong_setting(setting):
    with pytest.raises(ConfigError, match=next(iter(setting))):
        forecast(RISK, SCORES, **{"slack": 0.02} | setting)


@pytest.mark.parametrize(("highest", "shares"), [(1.0, 5), (0.85, 2)])
def test_alpha_is_passed_on_only_by_starting_points_that_have_events(highest, shares):
    # Either goal lies between the starting points 0.65 and 0.5, which are the fifth and sixth.
    risk = make_risk("precision", at_least=(highest + 0.55) / 2)
    goal = goal_from_scores(risk, np.linspace(0, highest, 50_000), slack=0.002)
    assert _alpha_share(risk, goal) == shares / 7


@pytest.mark.parametrize("name", ["false_positive", "false_negative_rate", "false_discovery_rate"])
def test_the_planned_bound_is_near_the_one_that_tracking_proves(name):
    risk = make_risk(name, 0.1)
    rng = np.random.default_rng(0)
    scores = rng.random(100_000)
    labels = rng.random(len(scores)) < scores
    intervals = period_intervals(risk, Dataset(scores, labels), 0.05, 0.95)
    [planned] = (each for each in intervals if each.period == len(scores))
    calibrator = Calibrator(risk, mode="track", budget=0.05, seed=0)
    for rows in np.split(np.arange(len(scores)), 100):
        requests = calibrator.observe(scores[rows])
        calibrator.settle(requests.ids, labels[rows][requests.rows])
    margin = calibrator.progress.settled_risk_bound - calibrator.progress.served_risk
    print(margin, planned)
    assert 0.5 < (planned.risk_bound - 0.1) / margin < 2
    assert planned.interval[0] < 0.1 < planned.interval[1] < planned.risk_bound
