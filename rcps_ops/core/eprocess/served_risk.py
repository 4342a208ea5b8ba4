"""The risk really served, with every event counted alike: steps F1 to F4 of the proof.

An event's *error* is its part of the risk's numerator, at the threshold that it was served with.
Its *success* is the rest of its part of the denominator. For recall, these are a missed positive
and a caught one.
"""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.eprocess import bet_mixture
from rcps_ops.core.eprocess.bet_mixture import N_BETS
from rcps_ops.core.eprocess.records import RequestRecords, Served
from rcps_ops.core.risks.base import Risk, StepFunctions

MAX_BLOCKS = 64

# The columns of a block's sums. Each of the last four has an entry for each side of the breakpoint.
_CHARGES = slice(0, N_BETS)
_CREDITS = slice(N_BETS, 2 * N_BETS)
_EVENTS = 2 * N_BETS
_OPEN_REQUESTS = _EVENTS + 1
_KNOWN_DENOMINATOR = _EVENTS + 2
_SIDE_WEIGHTS = slice(_EVENTS + 3, _EVENTS + 5)
_ANSWERED = slice(_EVENTS + 5, _EVENTS + 7)
_NUMERATORS = slice(_EVENTS + 7, _EVENTS + 9)
_DENOMINATORS = slice(_EVENTS + 9, _EVENTS + 11)
_N_SUMS = _EVENTS + 11


class ServedRisk:
    """Sums over blocks of consecutive events. The first block is the *settled prefix*.

    That block has no open request, and each of the others has at least one. A label is added to
    the block of its event, whenever it arrives.
    """

    def __init__(self, risk: Risk, alpha: float, *, has_exclusions: bool) -> None:
        self._risk = risk
        self._alpha = alpha
        denominators = np.array(risk.denominator, np.float64)
        self._denominator_by_side = denominators[:, 0]
        depends_on_label = (denominators[:, 0] != denominators[:, 1]).any()
        self._is_denominator_known = not (has_exclusions or depends_on_label)
        self._sums = np.zeros((1, _N_SUMS))
        self._first_ordinals = np.zeros(1, np.int64)  # of each block's requests
        self._earliest_times = np.full(1, math.inf)  # of each block's events
        self._latest_time = -math.inf

    def add(
        self,
        breakpoints: Ints,
        q: Floats,
        served: Served,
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
        sums[_SIDE_WEIGHTS] = _count_by_side(can_err)
        sums[_CHARGES] = bet_mixture.charges_without_label(q[can_err], 1.0)
        sums[_CHARGES] += _charges(records, _highest_errors(records)).sum(axis=0)
        # Off the grid, an event between the two neighbours is not sure to be in the denominator.
        by_side = _count_by_side(breakpoints > served.neighbour)
        sums[_KNOWN_DENOMINATOR] = self._denominator_by_side @ by_side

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
        indices = np.array([records["actual_index"], records["actual_neighbour"]])
        sides = (records["breakpoint"] <= indices).astype(np.intp)
        losses = np.array([raw_losses.at(index) for index in indices])
        numerators, denominators = self._risk.ratio_terms(sides, losses)
        changes = _changes_of_answers(records, numerators.max(axis=0))
        by_side = _weights_by_side(records)
        changes[:, _NUMERATORS] = by_side * numerators[0, :, None]
        changes[:, _DENOMINATORS] = by_side * denominators[0, :, None]
        if not self._is_denominator_known:
            successes = (denominators - numerators).min(axis=0)
            changes[:, _CREDITS] = bet_mixture.credits_of_labels(successes, records["q"])
        self._revise(records, changes, was_open=was_open)

    def close_excluded(self, records: RequestRecords) -> None:
        changes = _changes_of_answers(records, np.zeros(len(records)))
        self._revise(records, changes, was_open=True)

    def close_missing(self, records: RequestRecords) -> None:
        """The requests stay at their highest error, and no longer hold back the prefix."""
        self._revise(records, np.zeros((len(records), _N_SUMS)), was_open=True)

    def _revise(self, records: RequestRecords, changes: Floats, *, was_open: bool) -> None:
        changes[:, _OPEN_REQUESTS] = -int(was_open)
        owners = self._first_ordinals.searchsorted(records["ordinal"], "right") - 1
        is_owner = (owners == np.arange(len(self._sums))[:, None]) & records["is_covered"]
        self._sums += is_owner.astype(np.float64) @ changes
        is_kept = self._sums[:, _OPEN_REQUESTS] > 0
        is_kept[0] = True
        if not is_kept.all():
            self._keep_blocks(np.flatnonzero(is_kept))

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
        if not self._is_denominator_known:
            return bet_mixture.highest_share(
                sums[_CHARGES], sums[_CREDITS], self._alpha, most_errors
            )
        errors = bet_mixture.highest_sum(sums[_CHARGES], self._alpha, most_errors)
        denominator = float(sums[_KNOWN_DENOMINATOR])
        return errors / denominator if errors < denominator else 1.0

    def estimate(self) -> float | None:
        """On each side, the answered requests stand for all events, each by 1/q."""
        sums = self._sums.sum(axis=0)
        weights = sums[_SIDE_WEIGHTS]
        answered = sums[_ANSWERED]
        needs_answers = (weights > 0) & [True, not self._is_denominator_known]
        if (needs_answers & (answered == 0)).any():
            return None
        scales = weights / np.where(answered > 0, answered, math.inf)
        denominator = scales @ sums[_DENOMINATORS]
        if self._is_denominator_known:
            denominator = weights @ self._denominator_by_side
        return min(float(scales @ sums[_NUMERATORS] / denominator), 1.0) if denominator else None

    def snapshot(self) -> dict[str, Any]:
        return {
            "sums": self._sums.copy(),
            "first_ordinals": self._first_ordinals.copy(),
            "earliest_times": self._earliest_times.copy(),
            "latest_time": self._latest_time,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._sums = state["sums"].copy()
        self._first_ordinals = state["first_ordinals"].copy()
        self._earliest_times = state["earliest_times"].copy()
        self._latest_time = state["latest_time"]


def _count_by_side(is_before_breakpoint: Any) -> Floats:
    before = np.count_nonzero(is_before_breakpoint)
    return np.array([before, len(is_before_breakpoint) - before], np.float64)


def _highest_errors(records: RequestRecords) -> Floats:
    return (records["breakpoint"] > records["actual_index"]).astype(np.float64)


def _charges(records: RequestRecords, errors: Floats) -> Floats:
    """Of shape (n_requests, N_BETS). Most errors are 0, and cost no arithmetic."""
    charges = np.zeros((len(records), N_BETS))
    rows = np.flatnonzero(errors)
    if len(rows):
        charges[rows] = bet_mixture.charges_of_labels(errors[rows], records["q"][rows], 1.0)
    return charges


def _weights_by_side(records: RequestRecords) -> Floats:
    """Of shape (n_requests, 2): the events that each request stands for, in its side's column."""
    can_err = _highest_errors(records)
    return np.column_stack([can_err, 1 - can_err]) / records["q"][:, None]  # type: ignore[no-any-return]


def _changes_of_answers(records: RequestRecords, errors: Floats) -> Floats:
    changes = np.zeros((len(records), _N_SUMS))
    changes[:, _CHARGES] = _charges(records, errors) - _charges(records, _highest_errors(records))
    changes[:, _ANSWERED] = _weights_by_side(records)
    return changes
