"""Gather one threshold's events and final labels into entries of the record.

Entries go out before the checkpoint that counts them, so none is lost. After a crash the replay
can sample other events. Its entries take the numbers of those that the crash undid, and replace
them, so the record always agrees with the state.
"""

import math
import secrets
from dataclasses import dataclass, field
from typing import Any, get_args

import msgspec
import numpy as np

from rcps_ops._util.arrays import Column, Floats, Ints
from rcps_ops.core.proof.bounds.bet_mixture import N_BETS, first_usable_bets
from rcps_ops.core.proof.bounds.records import RequestRecords, Served
from rcps_ops.core.proof.bounds.served_risk import known_denominator
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.binary import BinaryRisk
from rcps_ops.core.settings import Settings
from rcps_ops.messages import split_key
from rcps_ops.messages.record import (
    PERIOD_SECONDS,
    Entry,
    EventSum,
    Measure,
    Outcome,
    Sampled,
    Side,
    Uncovered,
)

_SIDES: tuple[Side | Uncovered, ...] = (*get_args(Side), *get_args(Uncovered))
_UNKNOWN_THRESHOLD = _SIDES.index("unknown_threshold")
_SKIPPED = _SIDES.index("skipped")
_BETS = N_BETS + 1  # the last stands for an event that no bet can use
_MOST_ROWS = 5000  # in an entry that is not yet due, since every checkpoint stores them


@dataclass
class Arrival:
    """What the core does not know of the batch that it is counting."""

    ids: Column = field(default_factory=lambda: np.empty(0, object))
    now: float = 0.0


class _State(msgspec.Struct):
    series: str
    measure: Measure
    number: int = 0
    first_request: int = 0
    """A request's number is this plus its ordinal in the generation."""
    next_request: int = 0
    sums: dict[int, tuple[int, float]] = {}
    """The events and their weight, by a code for the minute, the side and the first bet."""
    sampled: list[Sampled] = []
    outcomes: list[Outcome] = []
    off_grid: list[tuple[int, int, float | None]] = []
    """The latest published thresholds that lie between two grid points, each after the indices
    of those points. The core keeps only the indices, and the record needs the value."""


class Recorder:
    """The `Observer` of one threshold of the model version `key`."""

    def __init__(
        self,
        key: str,
        controller: RiskController,
        settings: Settings,
        arrival: Arrival,
        state: dict[str, Any] | None,
    ) -> None:
        self._key = key
        self._controller = controller
        self._arrival = arrival
        self._measure = measure_of(controller.risk, settings)
        self._state = _State(secrets.token_hex(8), self._measure)
        if state:
            self._state = msgspec.convert(state, _State)

    def on_events(
        self,
        events: Batch,
        breakpoints: Ints,
        q: Floats,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        # An event's side, as an index of `_SIDES`, is the number of the threshold's two grid
        # neighbours at which it is safe.
        sides = (breakpoints <= served.index).astype(np.intp) + (breakpoints <= served.neighbour)
        if isinstance(served.w, np.ndarray):
            sides[served.w == 0] = _UNKNOWN_THRESHOLD
        largest = 1.0 if events.weights is None else np.where(q > 0, events.weights, 1.0)
        with np.errstate(divide="ignore"):
            first_bets = np.where(q > 0, first_usable_bets(q, largest), N_BETS)
        times = self._times(events)
        self._add_sums(times, sides, first_bets, events.weights)
        if not len(sampled):
            return
        self._skip_ended_requests(int(records["ordinal"][0]))
        numbers = self._numbers(records)
        scores = events.scores[sampled]
        self._state.next_request = numbers[-1] + 1
        self._state.sampled += map(
            Sampled,
            numbers,
            self._arrival.ids[events.rows[sampled]].tolist(),
            times[sampled].tolist(),
            scores.ravel().tolist() if scores.size == len(sampled) else [None] * len(sampled),
            records["q"].tolist(),
            records["weight"].tolist(),
            self._thresholds(events.take(sampled), records),
            [_SIDES[side] for side in sides[sampled].tolist()],
            records["is_reviewed"].tolist(),
        )

    def on_skipped(self, events: Batch) -> None:
        self._add_sums(self._times(events), _SKIPPED, N_BETS, events.weights)

    def _times(self, events: Batch) -> Floats:
        """The events' times, capped at their arrival, since a producer's clock may run ahead."""
        now = self._arrival.now
        if events.timestamps is None:
            return np.full(len(events.rows), now)
        return np.minimum(events.timestamps, now)

    def _add_sums(
        self, times: Floats, sides: Ints | int, first_bets: Ints | int, weights: Floats | None
    ) -> None:
        if not len(times):
            return
        minutes = times.astype(np.int64) // PERIOD_SECONDS
        all_codes = (minutes * len(_SIDES) + sides) * _BETS + first_bets
        codes, counts = np.unique(all_codes, return_counts=True)
        totals = counts if weights is None else np.bincount(codes.searchsorted(all_codes), weights)
        sums = self._state.sums
        for code, count, total in zip(
            codes.tolist(), counts.tolist(), totals.tolist(), strict=True
        ):
            events, weight = sums.get(code, (0, 0.0))
            sums[code] = (events + count, weight + total)

    def _thresholds(self, events: Batch, records: RequestRecords) -> list[float | None]:
        indices = records["actual_index"]
        neighbours = records["actual_neighbour"]
        grid = self._controller.risk.thresholds
        values = np.where(indices == neighbours, grid[neighbours], np.nan)
        for index, neighbour, value in self._state.off_grid:
            values[(indices == index) & (neighbours == neighbour)] = value
        values[~records["is_covered"]] = np.nan
        if events.served_thresholds is not None:
            stated = events.served_thresholds
            values = np.where(np.isnan(stated), values, stated)
        return [value if math.isfinite(value) else None for value in values.tolist()]

    def note_published(self, threshold: float) -> None:
        index, neighbour = locate_one(self._controller.risk, threshold)
        if index != neighbour:
            self._state.off_grid = [*self._state.off_grid[-3:], (index, neighbour, threshold)]

    def _skip_ended_requests(self, next_ordinal: int) -> None:
        """Keep the requests' numbers rising when a new generation's ordinals start from 0."""
        state = self._state
        state.first_request = max(state.first_request, state.next_request - next_ordinal)

    def _numbers(self, records: RequestRecords) -> list[int]:
        return (records["ordinal"] + self._state.first_request).tolist()  # type: ignore[no-any-return]

    def on_labelled(
        self, records: RequestRecords, labels: list[Any], raw_losses: StepFunctions
    ) -> None:
        own = self._terms(records, raw_losses, records["actual_index"])
        others = self._terms(records, raw_losses, records["actual_neighbour"])
        rows = zip(self._numbers(records), labels, own, others, strict=True)
        self._state.outcomes += [
            Outcome(number, "label", _plain(label), *terms, None if other == terms else other)
            for number, label, terms, other in rows
        ]

    def _terms(
        self, records: RequestRecords, raw_losses: StepFunctions, indices: Ints
    ) -> list[tuple[float, float]]:
        sides = (records["breakpoint"] <= indices).astype(np.intp)
        errors, denominators = self._controller.risk.ratio_terms(sides, raw_losses.at(indices))
        return list(zip(errors.tolist(), (denominators - errors).tolist(), strict=True))

    def on_unanswered(self, records: RequestRecords, *, is_excluded: bool) -> None:
        self._state.outcomes += [
            Outcome(number, "excluded" if is_excluded else "missing")
            for number in self._numbers(records)
        ]

    @property
    def rows(self) -> int:
        """How many wait for the next entry."""
        state = self._state
        return len(state.sums) + len(state.sampled) + len(state.outcomes)

    @property
    def cannot_wait(self) -> bool:
        """Whether the rows are many, or are about another measure than those to come."""
        return self.rows >= _MOST_ROWS or self._state.measure != self._measure

    def take_entries(self, now: float) -> list[Entry]:
        """The rows that wait, as one entry, or nothing if there are none."""
        state = self._state
        controller = self._controller
        entries = []
        if self.rows:
            self._skip_ended_requests(controller.current.counts.requests)
            model, version = split_key(self._key)
            entry = Entry(
                model=model,
                model_version=version,
                name=controller.key.name,
                segment=controller.key.segment,
                generation=controller.generation,
                time=now,
                series=state.series,
                number=state.number,
                measure=state.measure,
                first_request=state.first_request,
                events=[_event_sum(code, *sums) for code, sums in sorted(state.sums.items())],
                sampled=state.sampled,
                outcomes=state.outcomes,
            )
            entries.append(entry)
            state.number += 1
            state.sums = {}
            state.sampled = []
            state.outcomes = []
        state.measure = self._measure
        return entries

    def snapshot(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self._state)


def measure_of(risk: Risk, settings: Settings) -> Measure:
    errors, denominators = risk.ratio_terms(np.array([[0], [1]]), np.array([[0.0, 1.0]] * 2))
    flagged_side: Side | None = None
    if isinstance(risk, BinaryRisk):
        flagged_side = "safe" if risk.errs_on_positives else "can_err"
    return Measure(
        stated_name=risk.stated_name,
        target=risk.target,
        at_least=risk.at_least,
        confidence=settings.confidence,
        max_weight=settings.max_weight,
        excludes_unanswered=settings.has_exclusions,
        denominator=known_denominator(risk, has_exclusions=settings.has_exclusions),
        can_succeed=tuple((denominators > errors).any(axis=1).tolist()),
        flagged_side=flagged_side,
    )


def _event_sum(code: int, events: int, weight: float) -> EventSum:
    minute_and_side, first_bet = divmod(code, _BETS)
    minute, side = divmod(minute_and_side, len(_SIDES))
    return EventSum(minute * PERIOD_SECONDS, _SIDES[side], first_bet, events, weight)


def _plain(label: Any) -> float | str | None:
    """A custom risk may read a label of any shape, and a mask is as large as a payload."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str):
        return label[:100].encode(errors="replace").decode()
    is_number = isinstance(label, int | float) and abs(label) < 1e300
    return float(label) if is_number else None
