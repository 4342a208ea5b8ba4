"""The risk really served, with every event counted alike: steps F1 to F4 of the proof.

An event's *error* is its part of the risk's numerator, at the threshold that it was served with.
Its *success* is the rest of its part of the denominator. For recall, these are a missed positive
and a caught one.
"""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.proof.bounds import bet_mixture
from rcps_ops.core.proof.bounds.bet_mixture import N_BETS
from rcps_ops.core.proof.bounds.records import RequestRecords, Served, events_per_label
from rcps_ops.core.risks.base import Risk, StepFunctions

MAX_BLOCKS = 64

# The columns of a block's sums. The last has an entry for each side of the breakpoint.
_CHARGES = slice(0, N_BETS)
_CREDITS = slice(N_BETS, 2 * N_BETS)
_EVENTS = 2 * N_BETS
_OPEN_REQUESTS = _EVENTS + 1
_KNOWN_DENOMINATOR = _EVENTS + 2
_SIDE_WEIGHTS = slice(_EVENTS + 3, _EVENTS + 5)
_N_SUMS = _EVENTS + 5


class ServedRisk:
    """Sums over blocks of consecutive events. The first block is the *settled prefix*.

    That block has no open request, and each of the others has at least one. A label is added to
    the block of its event, whenever it arrives.
    """

    def __init__(self, risk: Risk, alpha: float, *, has_exclusions: bool) -> None:
        self._risk = risk
        self._alpha = alpha
        self._known_denominator = known_denominator(risk, has_exclusions=has_exclusions)
        self._sums = np.zeros((1, _N_SUMS))
        self._first_ordinals = np.zeros(1, np.int64)  # of each block's requests
        self._earliest_times = np.full(1, math.inf)  # of each block's events
        self._latest_time = -math.inf
        # By side: the events that the answers stand for, their numerator and their denominator.
        self._answers = np.zeros((3, 2))

    def add(
        self,
        breakpoints: Ints,
        q: Floats,
        served: Served,
        weights: Floats | None,
        records: RequestRecords,
        timestamps: Floats | None,
    ) -> None:
        """Count consecutive events, with their requests at the highest error."""
        if not len(breakpoints):
            return
        can_err = breakpoints > served.index
        sums = np.zeros(_N_SUMS)
        sums[_EVENTS] = len(breakpoints)
        sums[_OPEN_REQUESTS] = len(records)
        sums[_SIDE_WEIGHTS] = _sum_by_side(can_err, weights)
        if weights is None:
            sums[_CHARGES] = bet_mixture.charges_without_label(q[can_err], 1.0)
        else:
            rows = np.flatnonzero(can_err & (weights > 0))
            sums[_CHARGES] = bet_mixture.charges_without_label(q[rows], weights[rows])
        sums[_CHARGES] += _charges(records, _highest_errors(records)).sum(axis=0)
        if self._known_denominator is not None:
            # Off the grid, an event between the two neighbours is not sure to be counted.
            by_side = _sum_by_side(breakpoints > served.neighbour, weights)
            sums[_KNOWN_DENOMINATOR] = by_side @ self._known_denominator

        earliest = math.inf
        if timestamps is not None:
            earliest = float(timestamps.min())
            self._latest_time = max(self._latest_time, float(timestamps.max()))
        if len(records):
            self._start_block(sums, int(records["ordinal"][0]), earliest)
        else:
            self._sums[-1] += sums
            self._earliest_times[-1] = min(self._earliest_times[-1], earliest)

    def _start_block(self, sums: Floats, first_ordinal: int, earliest: float) -> None:
        self._sums = np.concatenate([self._sums, [sums]])
        self._first_ordinals = np.append(self._first_ordinals, first_ordinal)
        self._earliest_times = np.append(self._earliest_times, earliest)
        if len(self._sums) > MAX_BLOCKS:
            # Merging two blocks only forgets a prefix, so it is always valid.
            events = self._sums[1:, _EVENTS]
            later = int(np.argmin(events[:-1] + events[1:])) + 2
            self._keep_blocks(np.delete(np.arange(len(self._sums)), later))

    def _keep_blocks(self, kept: Ints) -> None:
        """Merge each of the other blocks into the one before it."""
        self._sums = np.add.reduceat(self._sums, kept)
        self._first_ordinals = self._first_ordinals[kept]
        self._earliest_times = np.minimum.reduceat(self._earliest_times, kept)

    def close_labelled(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None:
        """Replace the highest errors by the true ones. Off the grid, the worse neighbour counts."""
        numerators, denominators = self._terms_at_neighbours(records, raw_losses)
        changes = _changes_of_errors(records, numerators.max(axis=0))
        if self._known_denominator is None:
            successes = records["weight"] * (denominators - numerators).min(axis=0)
            rows = np.flatnonzero(successes)
            credits = bet_mixture.credits_of_labels(successes[rows], records["q"][rows])
            changes[rows, _CREDITS] = credits
        self._revise(records, changes, was_open=was_open)

    def _terms_at_neighbours(self, records: RequestRecords, raw_losses: StepFunctions) -> Floats:
        indices = np.array([records["actual_index"], records["actual_neighbour"]])
        sides = (records["breakpoint"] <= indices).astype(np.intp)
        losses = np.array([raw_losses.at(index) for index in indices])
        return self._risk.ratio_terms(sides, losses)

    def close_unanswered(self, records: RequestRecords, *, is_excluded: bool) -> None:
        """Unless they are excluded, the requests stay at their highest error."""
        errors = np.zeros(len(records)) if is_excluded else _highest_errors(records)
        self._revise(records, _changes_of_errors(records, errors), was_open=True)

    def undo_exclusion(self, records: RequestRecords) -> None:
        changes = _changes_of_errors(records, np.zeros(len(records)))
        self._revise(records, -changes, was_open=False)

    def _revise(self, records: RequestRecords, changes: Floats, *, was_open: bool) -> None:
        changes[:, _OPEN_REQUESTS] = -int(was_open)
        owners = self._first_ordinals.searchsorted(records["ordinal"], "right") - 1
        blocks = np.arange(owners.min(), owners.max() + 1)
        is_owner = (owners == blocks[:, None]) & records["is_covered"]
        self._sums[blocks] += is_owner.astype(np.float64) @ changes
        is_kept = self._sums[:, _OPEN_REQUESTS] > 0
        is_kept[0] = True
        if not is_kept.all():
            self._keep_blocks(np.flatnonzero(is_kept))

    def estimate_with(
        self, records: RequestRecords, raw_losses: StepFunctions | None, sign: int
    ) -> None:
        """Add answers to the estimate. None excludes their events, and a `sign` of −1 undoes."""
        sides = (records["breakpoint"] <= records["actual_index"]).astype(np.intp)
        weights = sign * records["is_covered"] * events_per_label(records)
        by_side = np.column_stack([weights * (1 - sides), weights * sides])
        self._answers[0] += by_side.sum(axis=0)
        if raw_losses is not None:
            terms = self._risk.ratio_terms(sides, raw_losses.at(records["actual_index"]))
            self._answers[1:] += terms @ by_side

    @property
    def events(self) -> int:
        return int(self._sums[:, _EVENTS].sum())

    @property
    def settled_events(self) -> int:
        return int(self._sums[0, _EVENTS])

    @property
    def first_time(self) -> float | None:
        earliest = float(self._earliest_times.min())
        return earliest if math.isfinite(earliest) else None

    @property
    def settled_until(self) -> float | None:
        """Every event read so far that is older than this time is in the settled prefix."""
        time = float(self._earliest_times[1:].min(initial=self._latest_time))
        return time if self.settled_events and math.isfinite(time) else None

    def bounds(self) -> tuple[float | None, float | None]:
        """Step F4: upper bounds on the risk of all events, and of the settled prefix."""
        settled = self._bound(self._sums[0])
        if len(self._sums) == 1:
            return settled, settled
        return self._bound(self._sums.sum(axis=0)), settled

    def _bound(self, sums: Floats) -> float | None:
        if not sums[_EVENTS]:
            return None
        most_errors = float(sums[_SIDE_WEIGHTS][0])
        if self._known_denominator is None:
            return bet_mixture.highest_share(
                sums[_CHARGES], sums[_CREDITS], self._alpha, most_errors
            )
        errors = bet_mixture.highest_sum(sums[_CHARGES], self._alpha, most_errors)
        denominator = float(sums[_KNOWN_DENOMINATOR])
        return errors / denominator if errors < denominator else 1.0

    def estimate(self) -> float | None:
        weights = self._sums[:, _SIDE_WEIGHTS].sum(axis=0)
        return estimate_by_sides(weights, self._answers, self._known_denominator)

    def snapshot(self) -> dict[str, Any]:
        return {
            "sums": self._sums.copy(),
            "first_ordinals": self._first_ordinals.copy(),
            "earliest_times": self._earliest_times.copy(),
            "latest_time": self._latest_time,
            "answers": self._answers.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._sums = state["sums"].copy()
        self._first_ordinals = state["first_ordinals"].copy()
        self._earliest_times = state["earliest_times"].copy()
        self._latest_time = state["latest_time"]
        self._answers = state["answers"].copy()


def known_denominator(risk: Risk, *, has_exclusions: bool) -> tuple[float, float] | None:
    """What an event on each side adds to the denominator, if that does not depend on its answer."""
    can_err, safe = risk.denominator
    if has_exclusions or can_err[0] != can_err[1] or safe[0] != safe[1]:
        return None
    return float(can_err[0]), float(safe[0])


def estimate_by_sides(
    weights: Floats, answers: Floats, known: tuple[float, float] | None
) -> float | None:
    """An estimate of the risk, in which each side's answered requests stand for all its events.

    Args:
        weights: The total weight of each side's events.
        answers: For each side, the weight that its answers stand for, their numerator and their
            denominator, of shape (3, 2).
        known: From `known_denominator`.
    """
    answered, numerators, denominators = answers
    needs_answers = (weights > 0) & [True, known is None]
    if (needs_answers & (answered <= 0)).any():
        return None
    scales = weights / np.where(answered > 0, answered, math.inf)
    denominator = scales @ denominators if known is None else weights @ known
    if denominator <= 0:
        return None
    return float(np.clip(scales @ numerators / denominator, 0, 1))


def _sum_by_side(is_before_breakpoint: Bools, weights: Floats | None) -> Floats:
    if weights is not None:
        return np.array([weights @ is_before_breakpoint, weights @ ~is_before_breakpoint])
    before = np.count_nonzero(is_before_breakpoint)
    return np.array([before, len(is_before_breakpoint) - before], np.float64)


def _highest_errors(records: RequestRecords) -> Floats:
    return (records["breakpoint"] > records["actual_index"]).astype(np.float64)


def _charges(records: RequestRecords, errors: Floats) -> Floats:
    """Of shape (n_requests, N_BETS). Most errors are 0, and cost no arithmetic."""
    charges = np.zeros((len(records), N_BETS))
    rows = np.flatnonzero(errors)
    if len(rows):
        weights = records["weight"][rows]
        amounts = weights * errors[rows]
        charges[rows] = bet_mixture.charges_of_labels(amounts, records["q"][rows], weights)
    return charges


def _changes_of_errors(records: RequestRecords, errors: Floats) -> Floats:
    """What it adds to the sums if these errors replace the highest ones."""
    changes = np.zeros((len(records), _N_SUMS))
    highest = _highest_errors(records)
    differs = errors != highest
    new = _charges(records, errors * differs)
    old = _charges(records, highest * differs)
    changes[:, _CHARGES] = new - old
    return changes
