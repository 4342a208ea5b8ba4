"""Find the threshold that has the wanted slack, and what the labels would say about it."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.heuristics.policies.base import PolicyInputs
from rcps_ops.core.heuristics.policies.recalibration import log_odds
from rcps_ops.core.proof.bounds.plan import loss_ranges
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.rules import RULES, sigmoid
from rcps_ops.errors import RcpsOpsError
from rcps_ops.evaluation.traffic import typical_events
from rcps_ops.io.datasets import Dataset

_WINDOW_SLACKS = 0.6
"""Over a run, the risk where `auto`'s window starts averages about this many slacks too high."""
_SERVED_SLACKS = 2
"""The slack falls with the root of the events, so over a run it averages twice the final one."""
_MOST_ROWS = 100_000
_LEAST_WEIGHT = 1e-12  # keeps every sampling probability above 0


class InfeasibleError(RcpsOpsError):
    """No threshold but the safe end meets the target."""


@dataclass(frozen=True)
class Goal:
    """The threshold to be certified, and the distribution of each event's raw loss there."""

    index: int
    window_start: int
    slack: float
    events: PolicyInputs
    raw_losses: Floats
    """The values that each raw loss can take, of shape (n_outcomes, n_events)."""
    chances: Floats
    """The probability of each of those values, in the same shape."""
    totals: Floats | None = None
    """The risk's numerator and denominator at every threshold, where they are known."""
    weights: Floats | None = None
    """As shares of `max_weight`."""
    is_reviewed: Bools | None = None

    @property
    def sizes(self) -> Floats:
        """How much each event counts in the risk."""
        return np.ones(self.raw_losses.shape[1]) if self.weights is None else self.weights

    @property
    def is_paid(self) -> Bools:
        """Whether each event's label would have to be asked for."""
        if self.is_reviewed is None:
            return np.ones(self.raw_losses.shape[1], np.bool_)
        return ~self.is_reviewed

    def mean(self, values: Floats) -> Any:
        """The mean over outcomes and events, which are the last two axes."""
        return (values * self.chances).sum(axis=-2).mean(axis=-1)

    def loss_terms(self, risk: Risk) -> tuple[Floats, Floats]:
        """Each event's loss intercept and loss slope."""
        sides = (self.events.breakpoints <= self.index).astype(np.intp)
        return risk.loss_intercept[sides], risk.loss_slope[sides]


def default_slack(risk: Risk) -> float:
    return risk.target / 5


def decides_events(risk: Risk, scores: Floats) -> bool:
    """Whether a threshold flags or answers events, whose raw losses then do not depend on it."""
    return bool((risk.breakpoints(scores) < risk.safe_index).any())


def find_goal(risk: Risk, data: Dataset, slack: float, *, reviews_flags: bool) -> Goal:
    """The goal on a sample of the traffic. Without labels, the scores are trusted."""
    events = typical_events(data, _MOST_ROWS)
    scores = risk.read(events.items)
    weights = None if events.weights is None else np.maximum(events.weights, _LEAST_WEIGHT)
    if len(events.labels):
        goal = goal_from_labels(risk, scores, events.read_labels(risk), slack, weights)
    else:
        goal = goal_from_scores(risk, scores, slack, weights)
    is_reviewed = events.reviewed
    if reviews_flags and goal.totals is not None:
        served_slack = min(_SERVED_SLACKS * goal.slack, risk.target)
        served, _, _ = _find_threshold(risk, goal.totals, served_slack, "the file")
        flags = RULES[risk.rule].decide(scores, risk.thresholds[max(served, goal.index)])
        is_reviewed = flags if is_reviewed is None else is_reviewed | flags
    return replace(goal, weights=weights, is_reviewed=is_reviewed)


def goal_from_labels(
    risk: Risk, scores: Floats, labels: list[Any], slack: float, weights: Floats | None = None
) -> Goal:
    """The rows stand for the population. The model's estimates only guide the sampling."""
    raw_losses = risk.raw_losses(scores, labels)
    totals = risk.totals(risk.breakpoints(scores), raw_losses, _around_one(weights))
    index, window_start, slack = _find_threshold(risk, totals, slack, "the labels")
    events = _events(risk, scores, risk.estimate(scores, index), window_start)
    outcomes = raw_losses.at(index)[None]
    return Goal(index, window_start, slack, events, outcomes, np.ones_like(outcomes), totals)


def goal_from_scores(
    risk: Risk, scores: Floats, slack: float, weights: Floats | None = None
) -> Goal:
    """Each raw loss is taken to be 0 or 1, with the probability that the model gives it."""
    totals = None
    if decides_events(risk, scores):
        r_hat = risk.estimate(scores, 0)
        totals = risk.totals(
            risk.breakpoints(scores), StepFunctions.constant(r_hat), _around_one(weights)
        )
        index, window_start, slack = _find_threshold(risk, totals, slack, "the model's own scores")
    else:
        index, r_hat = _rescaled_estimates(risk, scores, risk.target - slack)
        window_start = 0
    events = _events(risk, scores, r_hat, window_start)
    outcomes = np.array([np.zeros(len(scores)), np.ones(len(scores))])
    return Goal(index, window_start, slack, events, outcomes, np.array([1 - r_hat, r_hat]), totals)


def _around_one(weights: Floats | None) -> Floats | None:
    """Weights with a mean of 1, because the tolerances on totals are numbers of events."""
    return None if weights is None else weights / weights.mean()


def _events(risk: Risk, scores: Floats, r_hat: Floats, window_start: int) -> PolicyInputs:
    breakpoints = risk.breakpoints(scores)
    return PolicyInputs(breakpoints, r_hat, loss_ranges(risk, breakpoints, window_start), None)


def _find_threshold(
    risk: Risk, totals: Floats, slack: float, source: str
) -> tuple[int, int, float]:
    """The index to certify, the start of the window, and the slack that ties allow."""
    numerator, denominator = totals[:, :-1]
    counts = denominator > 1e-6
    slacks = np.where(counts, risk.target - numerator / np.maximum(denominator, 1e-6), -1)
    if not (slacks > 1e-9).any():
        raise InfeasibleError(
            f"by {source}, only the safe end (the most conservative threshold) meets the "
            "target: choose an easier target, or improve the model"
        )
    # A threshold's slack is how far its risk lies below the target. The best threshold has the
    # most slack between half of the requested slack and all of it. Tied scores can leave none in
    # that range. Then take the least slack above the range or, failing that, the most below it.
    within = (slacks > slack / 2) & (slacks <= slack + 1e-9)
    ranks_outside = np.where(slacks > slack, slacks, 2 - slacks)
    ranks = np.where(within, -slacks, ranks_outside)
    index = int(np.argmin(np.where(slacks > 1e-9, ranks, np.inf)))
    window_start = int(np.flatnonzero(slacks[:index] < -_WINDOW_SLACKS * slack).max(initial=0))
    return index, window_start, slack if within[index] else max(slack, float(slacks[index]))


def _rescaled_estimates(risk: Risk, scores: Floats, mean_loss: float) -> tuple[int, Floats]:
    """The goal's index for a set or an interval, and each event's chance of a loss there.

    The model's own estimates are shifted in log-odds until their mean is `mean_loss`.
    """
    index = bisect_left(
        range(risk.safe_index - 1),
        True,
        key=lambda index: bool(risk.estimate(scores, index).mean() <= mean_loss),
    )
    odds = log_odds(risk.estimate(scores, index))
    shifts = np.linspace(-40, 40, 2**20)
    above = bisect_left(shifts, mean_loss, key=lambda shift: sigmoid(odds + shift).mean())
    return index, sigmoid(odds + shifts[above - 1])
