"""Bounds on sums from a mixture of bets: steps F1 to F3 of the proof in docs/guarantee.md.

For each bet b, the charges C of `charges.py` make exp(b·(X − ΣC)) a supermartingale, where X is
the true sum. The weighted mean over the bets is one too, so it stays below 1/α. Small bets cover
events that were seldom sampled, and large bets are sharp where most events were labelled.
"""

import math

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.charges import charge

_LARGEST_POWER = 5
N_BETS = 32
_POWERS = _LARGEST_POWER - np.arange(N_BETS)
BETS: Floats = np.ldexp(1.0, _POWERS)
# The best bet is a little below the sampling probability, so usual budgets get the most weight.
_PRIOR = np.minimum(np.minimum(0.5**_POWERS, 0.75 ** (-11.0 - _POWERS)), 1)
_IDLE_WEIGHT = 0.1  # is not bet at all, so that a mixture never falls below it
BET_WEIGHTS: Floats = (1 - _IDLE_WEIGHT) * _PRIOR / _PRIOR.sum()
_LOG_WEIGHTS = np.log(BET_WEIGHTS)
_STEPS = np.linspace(0, 1, 129)  # a bound is rounded up by at most one such step of its width
_BEYOND_ESTIMATE = np.geomspace(64, 1.02, 24)
_LARGEST_EXPONENT = 50.0  # far beyond any log(1/α), and far from overflow


def first_usable_bets(q: Floats, largest: Floats | float) -> Ints:
    """For each event, the number of bets that are too large for its q. They come first.

    A bet b is usable if b·largest ≤ q, where `largest` is the most that the label can show.
    Every bet is usable for an event that is certain to be sampled.
    """
    exponents = np.frexp(q / largest)[1]
    too_large = np.clip(_LARGEST_POWER + 1 - exponents, 0, N_BETS)
    return np.where(q < 1, too_large, 0)


def charges_without_label(q: Floats, largest: Floats | float) -> Floats:
    """For each bet, the sum of `largest` over the events for which the bet is too large."""
    amounts = np.broadcast_to(largest, q.shape)
    by_first_bet = np.bincount(first_usable_bets(q, largest), amounts, N_BETS + 1)
    return charges_from_first_bets(by_first_bet)


def charges_from_first_bets(by_first_bet: Floats) -> Floats:
    """The same, from the totals of `largest` by the events' first usable bet."""
    return by_first_bet[::-1].cumsum()[-2::-1]


def charges_of_labels(amounts: Floats, q: Floats, largest: Floats | float) -> Floats:
    """What sampled events pay for their amounts, of shape (n_events, N_BETS)."""
    is_usable = np.arange(N_BETS) >= first_usable_bets(q, largest)[:, None]
    usable_amounts = is_usable * amounts[:, None]
    is_certain = q >= 1
    charges = charge(usable_amounts * ~is_certain[:, None], q[:, None], BETS)
    charges[is_certain] = usable_amounts[is_certain]
    return charges


def credits_of_labels(amounts: Floats, q: Floats) -> Floats:
    """The same for a lower bound, for which every bet is usable."""
    return -charge(-amounts[:, None], q[:, None], BETS)


def _log_mixture(differences: Floats) -> Floats:
    """`differences` has a last axis over the bets: by how much a sum lies beyond its charges."""
    exponents = np.minimum(BETS * differences, _LARGEST_EXPONENT)
    return np.log(np.exp(exponents) @ BET_WEIGHTS + _IDLE_WEIGHT)


def _rising_candidates(charges: Floats, level: float, most: float) -> Floats:
    """Sums from about the estimate up to one that a single bet excludes at this level."""
    highest = min(float((charges + (level - _LOG_WEIGHTS) / BETS).min()), most)
    lowest = min(float(charges.min()), highest)
    return lowest + (highest - lowest) * _STEPS


def highest_sum(charges: Floats, alpha: float, most: float = math.inf) -> float:
    """Step F2: an upper bound on a sum that is at most `most`, from its charges for each bet."""
    level = -math.log(alpha)
    sums = _rising_candidates(charges, level, most)
    possible = int(_log_mixture(sums[:, None] - charges).searchsorted(level))
    return float(sums[min(possible, len(sums) - 1)])


def highest_share(charges: Floats, credits: Floats, alpha: float, most: float) -> float:
    """Step F3: an upper bound on X / (X + Y), from the charges of X and the credits of Y.

    The product of the two mixtures stays below 1/α. So the more of that level X uses up, the less
    Y can fall short. `most` is the largest that X can be.
    """
    level = -math.log(alpha)
    level_alone = level - math.log(_IDLE_WEIGHT)
    xs = _rising_candidates(charges, level_alone, most)
    ys = -_rising_candidates(-credits, level_alone, most=0.0)
    ys = np.concatenate([ys[0] * _BEYOND_ESTIMATE, ys])
    # An X just below each candidate has at least the evidence of the candidate before it.
    evidence_of_xs = np.append(math.log(_IDLE_WEIGHT), _log_mixture(xs[:-1, None] - charges))
    evidence_of_ys = _log_mixture(credits - ys[:, None])
    first_excluded = evidence_of_ys.searchsorted(level - evidence_of_xs)
    lowest_ys = ys[np.minimum(first_excluded, len(ys) - 1)]
    totals = np.maximum(xs + lowest_ys, np.finfo(np.float64).tiny)
    return float((xs / totals).max())
