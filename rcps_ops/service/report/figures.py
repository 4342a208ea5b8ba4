"""The figures of one threshold in a period. The names of the fields are those of `--json`."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.proof.bounds.bet_mixture import N_BETS
from rcps_ops.core.proof.bounds.period import BETWEEN, CAN_ERR, SAFE, Period, SampledEvents
from rcps_ops.messages.record import PERIOD_SECONDS, Change, Measure, Outcome, Side
from rcps_ops.service.report.reading import Measured, Request, ThresholdRecord

Verdict = Literal["met", "missed", "neither"]

_SIDES: dict[str, int] = dict(zip(get_args(Side), (CAN_ERR, BETWEEN, SAFE), strict=True))
LEAST_COVERAGE = 0.9  # of a period's events, for a verdict
_STEPS = (60, 600, 3600, 6 * 3600, 86_400, 7 * 86_400, 28 * 86_400, 364 * 86_400)
_MOST_STEPS = 14
_UNANSWERED = Outcome(-1, "missing")


@dataclass(frozen=True)
class PeriodRisk:
    """The risk of some covered events, whose minutes lie from `start` to before `end`."""

    start: float
    end: float
    events: int
    risk: float | None
    risk_interval: tuple[float, float]
    flagged_share: float | None


@dataclass(frozen=True)
class Section:
    """One threshold under one measure. A new target or risk starts another section."""

    model: str
    model_version: str | None
    name: str | None
    segment: str | None
    measure: Measure
    verdict: Verdict
    served: PeriodRisk | None
    settled: PeriodRisk | None
    """The events that were read before the oldest open request, if there is one."""
    settled_until: float | None
    """Every event before this time is settled."""
    steps: list[PeriodRisk]
    paid_labels: int
    reviewed_labels: int
    open_requests: int
    missing_labels: int
    excluded: int
    uncovered_events: dict[str, int]
    gaps: list[tuple[float | None, float]]
    recorded_until: float
    """The time of the threshold's last message in the record."""
    threshold_before: float | None
    changes: list[Change]

    @property
    def coverage(self) -> float:
        return _coverage(self.served, self.uncovered_events)


class Tables:
    """A measure's covered events and requests as arrays, from which any part can be judged."""

    def __init__(self, measure: Measure, measured: Measured) -> None:
        self._measure = measure
        sums = [(entry, row) for entry, row in measured.sums if row.side in _SIDES]
        self.entries = np.array([entry for entry, _ in sums], np.intp)
        self.minutes = np.array([row.minute for _, row in sums], np.int64)
        self._sides = np.array([_SIDES[row.side] for _, row in sums], np.intp)
        self._bets = np.array([row.first_bet for _, row in sums], np.intp).clip(0, N_BETS)
        self._events = np.array([row.events for _, row in sums], np.int64)
        self._weights = np.array([row.weight for _, row in sums], np.float64)
        self.requests = [each for each in measured.requests if each.event.side in _SIDES]
        self.request_entries = np.array([each.entry for each in self.requests], np.intp)
        self.request_times = np.array([each.event.time for each in self.requests], np.float64)
        self._sample = _sample_of(self.requests)

    def period(self, sums: Bools, requests: Bools) -> Period:
        weights = np.zeros((3, N_BETS + 1))
        np.add.at(weights, (self._sides[sums], self._bets[sums]), self._weights[sums])
        measure = self._measure
        return Period(
            weights, self._sample.take(requests), measure.denominator, measure.can_succeed
        )

    def served(self, sums: Bools, requests: Bools) -> PeriodRisk | None:
        events = int(self._events[sums].sum())
        if not events:
            return None
        period = self.period(sums, requests)
        flagged_share = None
        if self._measure.flagged_side is not None:
            safe_share = float(self._events[sums & (self._sides == SAFE)].sum()) / events
            flagged_share = safe_share if self._measure.flagged_side == "safe" else 1 - safe_share
        return PeriodRisk(
            start=float(self.minutes[sums].min()),
            end=float(self.minutes[sums].max()) + PERIOD_SECONDS,
            events=events,
            risk=period.estimate(),
            risk_interval=period.interval(1 - self._measure.confidence),
            flagged_share=flagged_share,
        )

    def before_entry(self, entry: float) -> PeriodRisk | None:
        return self.served(self.entries < entry, self.request_entries < entry)

    def steps(self) -> list[PeriodRisk]:
        """The figures of each day, or of another round unit of time."""
        if not len(self.minutes):
            return []
        span = int(np.ptp(self.minutes))
        step = next((each for each in _STEPS if span < _MOST_STEPS * each), _STEPS[-1])
        steps = self.minutes // step
        of_requests = self.request_times // step
        parts = (self.served(steps == each, of_requests == each) for each in np.unique(steps))
        return [part for part in parts if part]


def _sample_of(requests: list[Request]) -> SampledEvents:
    outcomes = [each.outcome or _UNANSWERED for each in requests]
    own = [(each.error, each.success) for each in outcomes]
    others = [each.at_neighbour or terms for each, terms in zip(outcomes, own, strict=True)]
    terms = np.array([own, others], np.float64).reshape(2, -1, 2)
    return SampledEvents(
        sides=np.array([_SIDES[each.event.side] for each in requests], np.intp),
        q=np.array([each.event.probability for each in requests], np.float64),
        weights=np.array([each.event.weight for each in requests], np.float64),
        is_answered=np.array([each.answer != "missing" for each in outcomes], np.bool_),
        errors=terms[..., 0],
        successes=terms[..., 1],
    )


def answer_of(request: Request) -> str:
    """A request that ended with its generation is missing, like one that timed out."""
    if request.outcome is not None:
        return request.outcome.answer
    return "open" if request.is_open else "missing"


def sections_of(record: ThresholdRecord) -> list[Section]:
    """The changes are listed once, under the latest measure."""
    by_measure = record.by_measure()
    if not by_measure and record.changes and record.measure:
        by_measure = {record.measure: Measured()}
    last = next(reversed(by_measure), None)
    return [
        _section(record, measure, measured, record.changes if measure == last else [])
        for measure, measured in by_measure.items()
    ]


def _section(
    record: ThresholdRecord, measure: Measure, measured: Measured, changes: list[Change]
) -> Section:
    assert record.last_message is not None
    tables = Tables(measure, measured)
    served = tables.before_entry(np.inf)
    answers = Counter(map(answer_of, tables.requests))
    reviewed = sum(each.event.reviewed and answer_of(each) == "label" for each in tables.requests)
    settled = None
    settled_until = None
    if answers["open"]:
        first_open = min(each.entry for each in tables.requests if each.is_open)
        settled = tables.before_entry(first_open)
        settled_until = float(tables.minutes[tables.entries >= first_open].min())
    uncovered: Counter[str] = Counter(read_again=measured.read_again)
    for _, row in measured.sums:
        if row.side not in _SIDES:
            uncovered[row.side] += row.events
    verdict: Verdict = "neither"
    if served and not record.gaps and _coverage(served, uncovered) >= LEAST_COVERAGE:
        verdict = verdict_on(served, measure)
    return Section(
        model=record.last_message.model,
        model_version=record.last_message.model_version,
        name=record.last_message.name,
        segment=record.last_message.segment,
        measure=measure,
        verdict=verdict,
        served=served,
        settled=settled,
        settled_until=settled_until,
        steps=tables.steps(),
        paid_labels=answers["label"] - reviewed,
        reviewed_labels=reviewed,
        open_requests=answers["open"],
        missing_labels=answers["missing"],
        excluded=answers["excluded"],
        uncovered_events=dict(+uncovered),
        gaps=record.gaps,
        recorded_until=record.last_message.time,
        threshold_before=record.change_before.threshold if record.change_before else None,
        changes=changes,
    )


def _coverage(served: PeriodRisk | None, uncovered: dict[str, int]) -> float:
    return served.events / (served.events + sum(uncovered.values())) if served else 0.0


def verdict_on(served: PeriodRisk, measure: Measure) -> Verdict:
    low, high = served.risk_interval
    if high <= measure.target:
        return "met"
    return "missed" if low > measure.target else "neither"
