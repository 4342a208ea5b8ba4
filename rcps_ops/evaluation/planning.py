"""Estimate from unlabelled scores what a given slack will cost, taking the model at its word."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.eprocess.wealth import log_wealth
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.rules import sigmoid
from rcps_ops.core.sampling.boundary import BoundaryEstimate
from rcps_ops.core.sampling.policies import make_policy
from rcps_ops.core.sampling.policies.base import PolicyInputs, loss_ranges
from rcps_ops.core.sampling.policies.recalibration import bernoulli_sigma, log_odds
from rcps_ops.core.sampling.sampler import Sampler
from rcps_ops.errors import ConfigError, RcpsOpsError

_PLANNED_POLICIES = ("auto", "uniform", "all")
_MOST_ROWS = 100_000
_WINDOW_SLACKS = 0.6
"""Over a run, the risk at the foot of `auto`'s window averages about this many slacks too high."""
_EVENT_COUNTS = np.geomspace(1, 1e16, 7400)


@dataclass(frozen=True)
class Cost:
    labels: int
    events: int


@dataclass(frozen=True)
class Optimum:
    """The paper's q ∝ σ, with its bet and its lower bound on the growth of log-wealth an event."""

    bet: float
    growth_rate: float
    labels: int
    events: int


@dataclass(frozen=True)
class Forecast:
    slack: float
    """The one asked for, or the least that these scores allow if that is more."""
    policies: dict[str, Cost]
    optimum: Optimum


@dataclass(frozen=True)
class _Goal:
    """The threshold to be certified, and the events as the model sees them there."""

    index: int
    window_start: int
    slack: float
    events: PolicyInputs

    def losses(self, risk: Risk) -> tuple[Floats, Floats]:
        """Each event's loss with no miss, and what a miss adds."""
        sides = (self.events.breakpoints <= self.index).astype(np.intp)
        return risk.loss_intercept[sides], risk.loss_slope[sides]


def forecast(
    risk: Risk, items: Items, slack: float, *, confidence: float = 0.95, budget: float = 0.05
) -> Forecast:
    """The labels and events after which the risk is about `slack` under the target."""
    if not 0 < slack < risk.target:
        raise ConfigError(f"slack must lie between 0 and the target {risk.target}, not {slack}")
    if not 0 < confidence < 1:
        raise ConfigError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
    if not 0 < budget <= 1:
        raise ConfigError(f"budget must be above 0 and at most 1, such as 0.05, not {budget}")
    scores = risk.read(items)
    scores = scores[np.random.default_rng(0).permutation(len(scores))[:_MOST_ROWS]]
    label_sets_edge = type(risk).breakpoints is Risk.breakpoints
    goal = (_goal_of_sets if label_sets_edge else _goal_of_cut_off)(risk, scores, slack)
    level = math.log(len(risk.test_starts) / (1 - confidence))
    costs = {policy: _cost(risk, goal, policy, budget, level) for policy in _PLANNED_POLICIES}
    return Forecast(goal.slack, costs, _optimum(risk, goal, budget, level))


def _goal_of_cut_off(risk: Risk, scores: Floats, slack: float) -> _Goal:
    """For a risk whose threshold moves events between two sides, and leaves their misses alone."""
    breakpoints, raw_losses = risk.breakpoints(scores), risk.estimate(scores, 0)
    totals = []
    for table in (np.array(risk.numerator), np.array(risk.denominator)):
        before, after = table[:, :1] + raw_losses * np.diff(table)
        totals.append(
            before.sum() + np.bincount(breakpoints, after - before, risk.safe_index + 1).cumsum()
        )
    counts = totals[1][:-1] > 1e-6
    slacks = np.where(counts, risk.target - totals[0][:-1] / np.maximum(totals[1][:-1], 1e-6), -1)
    if not (slacks > 1e-9).any():
        raise RcpsOpsError(
            f"by the model's own scores, only the safe end has a risk under {risk.target}: "
            "raise the target, or try `rcps-ops replay` on labelled data"
        )
    # The most slack that is within the wish or, where ties jump over it, the least beyond.
    within = (slacks > slack / 2) & (slacks <= slack)
    ranks = np.where(within, -slacks, np.where(slacks > slack, slacks, 2 - slacks))
    index = int(np.argmin(np.where(slacks > 1e-9, ranks, np.inf)))
    window_start = int(np.flatnonzero(slacks[:index] < -_WINDOW_SLACKS * slack).max(initial=0))
    events = PolicyInputs(
        breakpoints, raw_losses, loss_ranges(risk, breakpoints, window_start), None
    )
    return _Goal(index, window_start, max(slack, float(slacks[index])), events)


def _goal_of_sets(risk: Risk, scores: Floats, slack: float) -> _Goal:
    """For sets and intervals. Whatever the model thinks, at the goal the mean miss is known."""
    wanted = risk.target - slack
    index = bisect_left(
        range(risk.safe_index - 1),
        True,
        key=lambda index: bool(risk.estimate(scores, index).mean() <= wanted),
    )
    odds, shifts = log_odds(risk.estimate(scores, index)), np.linspace(-40, 40, 2**20)
    shift = shifts[bisect_left(shifts, wanted, key=lambda shift: sigmoid(odds + shift).mean()) - 1]
    breakpoints = risk.breakpoints(scores)
    return _Goal(
        index,
        0,
        slack,
        PolicyInputs(breakpoints, sigmoid(odds + shift), loss_ranges(risk, breakpoints, 0), None),
    )


def _cost(risk: Risk, goal: _Goal, policy: str, budget: float, level: float) -> Cost:
    """When the calibrator's own wealth reaches `level`, if each of its sums grows as expected."""
    events, sampler = goal.events, Sampler(make_policy(policy, risk))
    sampler.record(events, len(events.breakpoints), requested=0)
    boundary = BoundaryEstimate(
        goal.window_start, goal.window_start, goal.index, next_z_score=0.0, next_standard_error=1.0
    )
    sampler.start_block(budget, risk.safe_index, boundary, requests=0)
    predictions, asked = sampler.assess(events)

    # An event goes unasked, or is asked and has no miss, or is asked and has one.
    chances = np.array([1 - asked, asked * (1 - events.model_r_hat), asked * events.model_r_hat])
    hedges = np.array([predictions, np.zeros(len(asked))])
    weighted = np.stack([hedges, hedges - hedges / asked, hedges + (1 - hedges) / asked], axis=1)
    base, stake = goal.losses(risk)
    gains = sampler.plan.scales(risk.target)[1] * (risk.target - base - stake * weighted)
    moments = np.concatenate([gains, gains**2, np.maximum(-gains, 0) ** 3])
    rates = np.append((moments * chances).sum(axis=1).mean(axis=1), 0)
    crossed = log_wealth(np.outer(rates, _EVENT_COUNTS)) >= level
    if not crossed.any():
        raise RcpsOpsError(
            f"a slack of {goal.slack:.3g} is too small ever to be certified: ask for more"
        )
    count = _EVENT_COUNTS[crossed.argmax()]
    return Cost(math.ceil(count * asked.mean()), math.ceil(count))


def _optimum(risk: Risk, goal: _Goal, budget: float, level: float) -> Optimum:
    base, stake = goal.losses(risk)
    means = base + stake * goal.events.model_r_hat
    deviations = np.abs(stake) * bernoulli_sigma(goal.events.model_r_hat)
    # The paper assumes that q ∝ σ stays under 1. Where it would not, the excess goes to the rest.
    leans = np.geomspace(budget, 1e12, 2**16)
    q_scale = leans[
        bisect_left(
            leans[1:], budget, key=lambda q_scale: np.minimum(q_scale * deviations, 1).mean()
        )
    ]
    asked = np.minimum(q_scale * deviations, 1)
    margin = risk.target - means.mean()
    second_moment = margin**2 + means.var() + (deviations**2 / np.maximum(asked, 1e-300)).mean()
    # The paper's bound needs this cap even where every label is asked for.
    bet = float(min(margin / second_moment, 1 / (1 - risk.target)) / 2)
    growth_rate = float(bet * margin - bet**2 * second_moment)
    count = level / growth_rate
    return Optimum(bet, growth_rate, math.ceil(count * budget), math.ceil(count))
