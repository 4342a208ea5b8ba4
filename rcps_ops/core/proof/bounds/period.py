"""An estimate and a two-sided interval for the risk served in a period.

The risk is X / (X + Y), where X sums the events' errors and Y their successes. The upper end is
that of `served_risk.py`. The lower end is the same bound on Y / (X + Y).
"""

from typing import NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.proof.bounds import bet_mixture
from rcps_ops.core.proof.bounds.bet_mixture import N_BETS
from rcps_ops.core.proof.bounds.served_risk import estimate_by_sides

CAN_ERR, BETWEEN, SAFE = range(3)
_CHUNK = 16_384  # requests at a time, since each takes a number for every bet


class SampledEvents(NamedTuple):
    """The sampled events of a period. Each array has a last axis over them."""

    sides: Ints
    q: Floats
    weights: Floats
    is_answered: Bools
    """False for a request that is open or missing. An excluded event is answered, with zeros."""
    errors: Floats
    """At the threshold's less and more conservative neighbour, in two rows."""
    successes: Floats

    def take(self, which: Bools) -> "SampledEvents":
        return SampledEvents(*(column[..., which] for column in self))  # type: ignore[arg-type]


class Period(NamedTuple):
    """All that the figures of a period depend on. Pairs are for the sides `CAN_ERR` and `SAFE`."""

    weights: Floats
    """Of all events, by side and by first usable bet, of shape (3, N_BETS + 1)."""
    sample: SampledEvents
    denominator: tuple[float, float] | None
    """What an event adds to the denominator, if that is known without its label."""
    can_succeed: tuple[bool, bool]

    def interval(self, alpha: float) -> tuple[float, float]:
        """Each end fails with a chance of at most α/2."""
        return self.lowest_risk(alpha / 2), self.highest_risk(alpha / 2)

    def highest_risk(self, alpha: float) -> float:
        charges, most = self._charges(self.sample.errors, (True, False))
        if self.denominator is None:
            credits = self._credits(self.sample.successes)
            return bet_mixture.highest_share(charges, credits, alpha, most)
        errors = bet_mixture.highest_sum(charges, alpha, most)
        least = self._known_denominator(min(self.denominator))
        return errors / least if errors < least else 1.0

    def lowest_risk(self, alpha: float) -> float:
        credits = self._credits(self.sample.errors)
        if not credits.any():
            return 0.0
        if self.denominator is None:
            charges, most = self._charges(self.sample.successes, self.can_succeed)
            return 1 - bet_mixture.highest_share(charges, credits, alpha, most)
        errors = -bet_mixture.highest_sum(-credits, alpha, most=0.0)
        return min(errors / self._known_denominator(max(self.denominator)), 1.0) + 0.0

    def _known_denominator(self, between: float) -> float:
        assert self.denominator is not None
        can_err, safe = self.denominator
        return float(self.weights.sum(axis=1) @ [can_err, between, safe])

    def _charges(self, terms: Floats, is_possible: tuple[bool, bool]) -> tuple[Floats, float]:
        """The charges for a sum, with all that is unknown at its highest, and its largest value."""
        sample = self.sample
        by_side = np.array([is_possible[0], any(is_possible), is_possible[1]])
        by_first_bet = self.weights[by_side].sum(axis=0)
        charges = bet_mixture.charges_from_first_bets(by_first_bet)
        highest = np.where(sample.is_answered, terms.max(axis=0), by_side[sample.sides])
        amounts = sample.weights * highest
        for rows in _chunks(amounts):
            own = bet_mixture.charges_of_labels(amounts[rows], sample.q[rows], sample.weights[rows])
            charges = charges + own.sum(axis=0)
        return charges, float(by_first_bet.sum())

    def _credits(self, terms: Floats) -> Floats:
        sample = self.sample
        amounts = sample.weights * sample.is_answered * terms.min(axis=0)
        credits = np.zeros(N_BETS)
        for rows in _chunks(amounts):
            credits += bet_mixture.credits_of_labels(amounts[rows], sample.q[rows]).sum(axis=0)
        return credits

    def estimate(self) -> float | None:
        sample = self.sample
        by_side = self.weights.sum(axis=1)
        totals = np.array([by_side[CAN_ERR] + by_side[BETWEEN], by_side[SAFE]])
        is_safe = sample.sides == SAFE
        stands_for = np.array([~is_safe, is_safe]) * sample.is_answered * sample.weights / sample.q
        errors = stands_for @ sample.errors[0]
        successes = stands_for @ sample.successes[0]
        answers = np.array([stands_for.sum(axis=1), errors, errors + successes])
        return estimate_by_sides(totals, answers, self.denominator)


def _chunks(amounts: Floats) -> list[Ints]:
    """The rows with an amount. Most have none, and cost no arithmetic."""
    rows = np.flatnonzero(amounts > 0)
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
