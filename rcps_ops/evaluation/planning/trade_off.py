"""What stricter and easier targets would cost, and how closely a budget will measure the risk."""

import math
from dataclasses import dataclass

import numpy as np

from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.proof.bounds import bet_mixture
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import DEFAULT_BUDGET
from rcps_ops.evaluation.planning.costs import assess, late_sampler
from rcps_ops.evaluation.planning.goal import (
    InfeasibleError,
    decides_events,
    default_slack,
    find_goal,
)
from rcps_ops.evaluation.truth import RiskCurve
from rcps_ops.io.datasets import Dataset

_TARGET_MULTIPLES = (0.25, 0.5, 1, 2, 3, 5)
_HIGHEST_RISK = 0.8
_PERIODS = (86_400, 7 * 86_400, 30 * 86_400)
_Z_SCORE = 1.96


@dataclass(frozen=True)
class TargetCost:
    """The least conservative threshold that meets a target on the file, and what it does there."""

    target_risk: float
    threshold: float
    effect: float | None


@dataclass(frozen=True)
class PeriodInterval:
    """What one period's labels will say, if the risk served is just the target."""

    period: float
    """In events for a share, and in seconds for a rate."""
    labels: float
    interval: tuple[float, float]
    """Holds the estimate about 95% of the time."""
    risk_bound: float
    """The bound to expect, once every request is answered."""


def target_costs(risk: Risk, data: Dataset) -> tuple[str | None, list[TargetCost]]:
    """The name of the effect, such as "share flagged", and its size at several targets.

    Without labels there are none for sets and intervals, whose scores say too little of the loss.
    """
    if not len(data.labels) and not decides_events(risk, risk.read(data.items)):
        return None, []
    truth = RiskCurve(risk, data)
    costs = []
    for multiple in _TARGET_MULTIPLES:
        target = float(f"{multiple * risk.target:.12g}")
        if multiple <= 1 or target <= _HIGHEST_RISK:
            threshold = truth.best_for(target)
            costs.append(TargetCost(target, threshold, truth.effect_of(threshold)))
    return truth.effect_name, costs


def period_intervals(
    risk: Risk,
    data: Dataset,
    budget: float | LabelRate,
    confidence: float,
    *,
    reviews_flags: bool = False,
) -> list[PeriodInterval]:
    """From the expected sums of the policy `auto`, at a threshold close to the target.

    There are none if the file has no such threshold, or no error at it.
    """
    try:
        goal = find_goal(risk, data, default_slack(risk), reviews_flags=reviews_flags)
    except InfeasibleError:
        return []
    share = DEFAULT_BUDGET if isinstance(budget, LabelRate) else budget
    _, q = assess(goal, late_sampler(risk, goal, "auto", share, bool(len(data.labels))))
    sizes = goal.sizes
    paid_share = min(share, float(goal.is_paid.mean()))
    can_err = goal.events.breakpoints > goal.index
    sides = np.broadcast_to(~can_err, goal.raw_losses.shape).astype(np.intp)
    errors, counts = sizes * risk.ratio_terms(sides, goal.raw_losses)
    successes = counts - errors
    if not (goal.mean(errors) > 0 and goal.mean(successes) > 0):
        return []

    # Errors are made as much more frequent as brings the risk up to the target.
    denominator = float(goal.mean(counts))
    error_scale = risk.target * denominator / goal.mean(errors)
    success_scale = (1 - risk.target) * denominator / goal.mean(successes)
    # Each of these three is for one event, on average.
    charges = bet_mixture.charges_without_label(q[can_err], sizes[can_err]) / len(q)
    credits = np.zeros(bet_mixture.N_BETS)
    for outcome, chances in enumerate(goal.chances * q / len(q)):
        charges += error_scale * chances @ bet_mixture.charges_of_labels(errors[outcome], q, sizes)
        credits += success_scale * chances @ bet_mixture.credits_of_labels(successes[outcome], q)
    is_denominator_known = all(side[0] == side[1] for side in risk.denominator)
    squares = error_scale * errors**2
    if not is_denominator_known:
        squares = (1 - risk.target) ** 2 * squares + risk.target**2 * success_scale * successes**2
    variance = float(goal.mean(squares * (1 / q - 1))) / denominator**2

    def interval(period: float, events: float) -> PeriodInterval:
        alpha = 1 - confidence
        if is_denominator_known:
            bound = bet_mixture.highest_sum(events * charges, alpha) / (events * denominator)
        else:
            bound = bet_mixture.highest_share(events * charges, events * credits, alpha, events)
        margin = _Z_SCORE * math.sqrt(variance / events)
        ends = max(risk.target - margin, 0.0), min(risk.target + margin, 1.0)
        return PeriodInterval(period, paid_share * events, ends, min(bound, 1.0))

    if isinstance(budget, LabelRate):
        return [interval(period, budget.per_second * period / share) for period in _PERIODS]
    shortest = math.ceil(math.log10(200 / share))
    return [interval(10**power, 10**power) for power in range(shortest, shortest + 3)]
