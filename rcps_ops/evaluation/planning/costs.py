"""The labels and events after which a policy's expected log-wealth certifies a threshold."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.heuristics.boundary import BoundaryEstimate
from rcps_ops.core.heuristics.policies import make_policy
from rcps_ops.core.heuristics.policies.recalibration import Recalibration, bernoulli_sigma
from rcps_ops.core.library import arguments
from rcps_ops.core.proof.bounds.wealth import log_wealth
from rcps_ops.core.proof.sampling.sampler import Sampler
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.evaluation.planning.goal import Goal, find_goal
from rcps_ops.io.datasets import Dataset

_PLANNED_POLICIES = ("auto", "uniform", "all")
_EVENT_COUNTS = np.geomspace(1, 1e16, 7400)  # The steps are half a percent.
_FITS = 5
"""A fit of the recalibration takes short steps, and a real run fits once in every block."""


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
    """What each policy, and the paper's optimal one, would spend."""

    slack: float
    """The slack asked for, or the least that tied scores allow if that is more."""
    policies: dict[str, Cost]
    optimum: Optimum


def forecast(
    risk: Risk,
    items: Items,
    slack: float,
    *,
    labels: Items = (),
    confidence: float = 0.95,
    budget: float = 0.05,
) -> Forecast:
    """The labels and events after which the risk is about `slack` under the target.

    Without `labels`, the model's scores are trusted as probabilities.
    """
    return forecast_for(risk, Dataset(items, labels), slack, confidence, budget)


def forecast_for(
    risk: Risk,
    data: Dataset,
    slack: float,
    confidence: float,
    budget: float,
    *,
    reviews_flags: bool = False,
    wait: float = 0,
) -> Forecast:
    """A forecast for the traffic that a file stands for. It counts only the paid labels.

    `wait` is the number of events until a request is closed. Asking goes on meanwhile.
    """
    if not 0 < slack < risk.target:
        most = f"the target {risk.target}" if risk.at_least is None else f"{risk.target}"
        raise ConfigError(f"slack must lie between 0 and {most}, not {slack}")
    Settings(confidence=confidence)
    arguments.budget(budget)
    is_labelled = bool(len(data.labels))
    goal = find_goal(risk, data, slack, reviews_flags=reviews_flags)
    level = -math.log(_alpha_share(risk, goal) * (1 - confidence))
    costs = {
        policy: _cost(
            risk, goal, late_sampler(risk, goal, policy, budget, is_labelled), level, wait
        )
        for policy in _PLANNED_POLICIES
    }
    return Forecast(goal.slack, costs, _optimum(risk, goal, budget, level, is_labelled))


def _alpha_share(risk: Risk, goal: Goal) -> float:
    """The share of α with which the goal is tested.

    Each starting point has an equal share, and passes on what it holds once every threshold down
    to the next one is certified. That counts here if it should take at most half the goal's events.
    """
    starts = risk.test_starts
    held = 1
    if goal.totals is None:
        return held / len(starts)
    errors, counts = goal.totals
    margins = risk.target * counts - errors
    squares = errors * (1 - risk.target) ** 2 + (counts - errors) * risk.target**2
    # The events needed are in proportion to the second moment over the squared margin.
    needed = np.divide(squares, margins**2, out=np.full(len(counts), np.inf), where=margins > 1e-9)
    for start, following in pairwise(starts):
        if following < goal.index:
            break
        is_passed_on = 2 * needed[following + 1 : start + 1].max() <= needed[goal.index]
        held = held + 1 if is_passed_on else 1
    return held / len(starts)


def late_sampler(risk: Risk, goal: Goal, policy: str, budget: float, is_labelled: bool) -> Sampler:
    """The sampler as it would be late in a run."""
    budget = Settings(policy=policy).effective_budget(budget)
    events = goal.events
    sampler = Sampler(make_policy(policy, risk))
    sampler.record(events, len(events.breakpoints), 0, goal.weights, goal.is_reviewed)
    if is_labelled:
        sampler.policy.learn(events, goal.raw_losses[0], np.ones(len(events.breakpoints)))
    boundary = BoundaryEstimate(
        goal.window_start, goal.window_start, goal.index, next_z_score=0.0, next_standard_error=1.0
    )
    for _ in range(_FITS if is_labelled else 1):
        sampler.start_block(budget, goal.index, boundary, requests=0)
    return sampler


def assess(goal: Goal, sampler: Sampler) -> tuple[Floats, Floats]:
    """Each event's r̂ and q. A reviewed event is certain to be labelled."""
    r_hat, q = sampler.assess(goal.events, goal.weights)
    return r_hat, np.where(goal.is_paid, q, 1.0)


def _cost(risk: Risk, goal: Goal, sampler: Sampler, level: float, wait: float) -> Cost:
    """When the calibrator's own wealth reaches `level`, if each of its sums grows as expected."""
    r_hat, q = assess(goal, sampler)
    intercept, slope = goal.loss_terms(risk)
    scale = goal.sizes * sampler.plan.scales(risk.target if goal.weights is None else 0.0)[1]
    # The e-process mixes a bet that uses r̂ as a control variate with one that does not.
    control = np.array([r_hat, np.zeros(len(q))])[:, None]
    rates = np.zeros(6)
    for chance, estimate in ((1 - q, control), (q, control + (goal.raw_losses - control) / q)):
        z = scale * (risk.target - intercept - slope * estimate)
        rates += goal.mean(chance * np.concatenate([z, z**2, np.maximum(-z, 0) ** 3]))
    # The last of the sums is that of unanswered requests, and here there are none.
    crossed = log_wealth(np.outer(np.append(rates, 0), _EVENT_COUNTS)) >= level
    if not crossed.any():
        raise RcpsOpsError(
            f"a slack of {goal.slack:.3g} is too small ever to be certified: ask for more"
        )
    count = _EVENT_COUNTS[crossed.argmax()] + wait
    return Cost(math.ceil(count * (q * goal.is_paid).mean()), math.ceil(count))


def _optimum(risk: Risk, goal: Goal, budget: float, level: float, is_labelled: bool) -> Optimum:
    intercept, slope = goal.loss_terms(risk)
    r_hat = goal.events.model_r_hat
    if is_labelled:
        recalibration = Recalibration()
        recalibration.count(r_hat[slope != 0], goal.raw_losses[0, slope != 0])
        for _ in range(_FITS):
            recalibration.fit()
        r_hat = recalibration.apply(r_hat)
    sigma = goal.sizes * goal.is_paid * np.abs(slope) * bernoulli_sigma(r_hat)
    # The paper assumes that q ∝ σ stays under 1. Where it would not, the excess goes to the rest.
    q_scales = np.geomspace(budget, 1e12, 2**16)
    fitting = bisect_left(q_scales[1:], budget, key=lambda each: np.minimum(each * sigma, 1).mean())
    q = np.where(goal.is_paid, np.clip(q_scales[fitting] * sigma, 1e-300, 1), 1)
    margins = goal.sizes * (risk.target - intercept - slope * goal.raw_losses)
    residuals = goal.sizes * slope * (goal.raw_losses - r_hat)
    margin = goal.mean(margins)
    second_moment = goal.mean(margins**2 + residuals**2 * (1 / q - 1))
    # The paper's bound needs this cap even where every label is asked for.
    bet = float(min(margin / second_moment, 1 / (1 - risk.target)) / 2)
    growth_rate = float(bet * margin - bet**2 * second_moment)
    count = level / growth_rate
    paid_share = min(budget, float(goal.is_paid.mean()))
    return Optimum(bet, growth_rate, math.ceil(count * paid_share), math.ceil(count))
