import pytest

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.presentation.allowance import describe_allowance, period_limit, present_limit

MEAN = make_risk("false_positive", 0.02)


@pytest.mark.parametrize("horizon", [None, 2_000_000])
def test_the_limit_follows_from_the_calibrators_own_allowance(horizon):
    allowance = Calibrator(MEAN, mode="track", budget=0.01, horizon=horizon).progress.allowance
    limit = period_limit(MEAN, 0.01, horizon, 0.95)
    assert limit.risk_limit == pytest.approx(0.02 + allowance / (0.01 * limit.period))


@pytest.mark.parametrize(
    ("budget", "horizon", "words"),
    [
        (LabelRate(100, 3600), None, "any given week, the served risk is at most 2.43%"),
        (LabelRate(500, 3600), 3 * 86_400, "any given 3 days, the served risk is at most 2.4%"),
        (0.25, 100_000, "any given 100,000 events, the served risk is at most 2.4%"),
        (0.01, 100, "too small to promise anything"),
    ],
)
def test_a_mean_risk(budget, horizon, words):
    assert words in describe_allowance(MEAN, budget, horizon, 0.95)


@pytest.mark.parametrize(
    ("name", "events"),
    [
        ("recall", "positive"),
        ("specificity", "negative"),
        ("precision", "flagged"),
        ("accuracy", "answered"),
    ],
)
def test_a_ratio_depends_on_its_denominator(name, events):
    risk = make_risk(name, at_least=0.9)
    unknown = describe_allowance(risk, 0.05, 100_000, 0.95)
    assert f"{name} is at least about 70% if 10% of events are {events}" in unknown
    assert "is an example" in unknown
    known = describe_allowance(risk, 0.05, 100_000, 0.95, 0.25)
    assert f"at least about 82% if 25% of events are {events}" in known


def test_a_part_of_the_budget_gives_a_looser_limit():
    assert "at most 2.8%" in describe_allowance(MEAN, 0.25, 100_000, 0.95, budget_part=0.5)


def test_a_threshold_that_shares_its_budget_has_the_limit_of_its_own_part():
    risks = {"strict": MEAN, "easy": make_risk("false_positive", 0.1)}
    calibrator = Calibrator(risks, mode="track", budget=0.1)
    calibrator.observe([0.5] * 10)
    progress = calibrator.get(name="strict").progress
    limit = present_limit(MEAN, progress, 0.1, None, has_exclusions=False)
    assert limit.risk_limit == pytest.approx(0.02 + progress.allowance / (0.05 * limit.events))
    assert limit.is_exact
