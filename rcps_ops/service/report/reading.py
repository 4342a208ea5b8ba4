"""Turn the messages of the record topic into each threshold's events, requests and changes."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec

from rcps_ops.config import Config
from rcps_ops.errors import RcpsOpsError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin
from rcps_ops.io.kafka.reading import read_to_end
from rcps_ops.messages.record import (
    PERIOD_SECONDS,
    Change,
    Entry,
    EventSum,
    Measure,
    Outcome,
    Sampled,
)

log = logging.getLogger(__name__)

_DECODER: msgspec.json.Decoder[Change | Entry] = msgspec.json.Decoder(Change | Entry)
# After a crash, the replay's entries replace those of the last few seconds. If the entries to be
# replaced span longer than this, a backup was restored. They are then kept, since they know which
# thresholds were served and the replay does not.
_LONGEST_UNDONE_SECONDS = 600.0


@dataclass(slots=True)
class Request:
    """A sampled event with its outcome."""

    event: Sampled
    entry: int
    """The place of its entry in the order of reading."""
    outcome: Outcome | None = None
    is_open: bool = True


@dataclass
class Measured:
    """A period's events that were counted under one measure."""

    sums: list[tuple[int, EventSum]] = field(default_factory=list)
    """Each with the place of its entry."""
    requests: list[Request] = field(default_factory=list)
    read_again: int = 0
    """Events that a replaced state read for a time that the record already covered."""


class ThresholdRecord:
    """One threshold's part of the record, for the events from `start` to before `end`."""

    def __init__(self, start: float, end: float) -> None:
        self._start = start
        self._end = end
        self.changes: list[Change] = []
        """Those of the period."""
        self.change_before: Change | None = None
        self.gaps: list[tuple[float | None, float]] = []
        """Events may be missing between these times. None stands for the start of the topic."""
        self.last_message: Change | Entry | None = None
        self.measure: Measure | None = None
        """That of the latest entry."""
        self._runs: list[list[Entry]] = []
        """A new run begins when the state has been replaced."""
        self._parts: list[Entry] = []
        self._wanted_requests: set[int] = set()

    def add(self, message: Change | Entry) -> None:
        self.last_message = message
        if isinstance(message, Entry):
            self.measure = message.measure
            self._add_part(message)
        elif message.time < self._start:
            self.change_before = message
        elif message.time < self._end:
            self.changes.append(message)

    def _add_part(self, part: Entry) -> None:
        """An entry counts only when all of its parts have come."""
        if part.part == 0:
            self._parts = []
        elif len(self._parts) != part.part or self._parts[0].time != part.time:
            return
        self._parts.append(part)
        if len(self._parts) < part.parts:
            return
        parts = self._parts
        part.events = [row for each in parts for row in each.events if self._is_within(row.minute)]
        part.sampled = [row for each in parts for row in each.sampled if self._is_within(row.time)]
        wanted = self._wanted_requests
        wanted.update(row.request for row in part.sampled)
        part.outcomes = [row for each in parts for row in each.outcomes if row.request in wanted]
        self._add_entry(part)

    def _is_within(self, time: float) -> bool:
        return self._start <= time < self._end

    def _add_entry(self, entry: Entry) -> None:
        run = self._runs[-1] if self._runs else []
        last = run[-1] if run else None
        is_same_series = last is not None and last.series == entry.series
        expected = last.number + 1 if last and is_same_series else 0
        may_hold_events = entry.time >= self._start and (last is None or last.time < self._end)
        is_new_series = last is not None and not is_same_series
        if (entry.number > expected or is_new_series) and may_hold_events:
            self.gaps.append((last.time if last else None, entry.time))
        kept = len(run)
        while kept and run[kept - 1].number >= entry.number:
            kept -= 1
        undone = run[kept:]
        is_restored = bool(undone) and undone[-1].time - undone[0].time > _LONGEST_UNDONE_SECONDS
        if not is_same_series or is_restored:
            self._runs.append([entry])
            return
        # Most of a long record holds nothing of the period, and need not stay in memory.
        if kept and not (run[kept - 1].events or run[kept - 1].sampled or run[kept - 1].outcomes):
            kept -= 1
        run[kept:] = [entry]

    def by_measure(self) -> dict[Measure, Measured]:
        """The measures under which the period has events, the earliest first."""
        measured: defaultdict[Measure, Measured] = defaultdict(Measured)
        place = 0
        covered_until = 0
        for run in self._runs:
            requests: dict[int, Request] = {}
            for entry in run:
                place += 1
                for row in entry.events:
                    if row.minute >= covered_until:
                        measured[entry.measure].sums.append((place, row))
                    else:
                        measured[entry.measure].read_again += row.events
                for event in entry.sampled:
                    if event.time >= covered_until:
                        requests[event.request] = Request(event, place)
                        measured[entry.measure].requests.append(requests[event.request])
                for outcome in entry.outcomes:
                    if outcome.request in requests:
                        requests[outcome.request].outcome = outcome
            first_open = run[-1].first_request if run is self._runs[-1] else float("inf")
            for number, request in requests.items():
                request.is_open = request.outcome is None and number >= first_open
            ends = [row.minute + PERIOD_SECONDS for entry in run for row in entry.events]
            covered_until = max([covered_until, *ends])
        return dict(measured)


def read_record(config: Config) -> Iterator[Change | Entry]:
    topic = config.topics.record
    admin = KafkaAdmin(config.kafka)
    admin.connect(min(config.service.outage_timeout, TIMEOUT))
    if not admin.partitions(topic):
        raise RcpsOpsError(
            f"there is no record, as the topic {topic!r} does not exist. The service creates it "
            "when it starts, or its log says why not"
        )
    return read_messages(record.value() or b"" for record in read_to_end(admin, topic))


def read_messages(values: Iterable[bytes]) -> Iterator[Change | Entry]:
    unreadable = 0
    for value in values:
        try:
            yield _DECODER.decode(value)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            unreadable += 1
    if unreadable:
        log.warning("Ignored %d messages on the record topic that are not ours.", unreadable)


def gather(
    messages: Iterable[Change | Entry], start: float, end: float
) -> dict[str, ThresholdRecord]:
    """By the threshold's key. `start` and `end` are on whole minutes."""
    records: defaultdict[str, ThresholdRecord] = defaultdict(lambda: ThresholdRecord(start, end))
    for message in messages:
        records[message.key].add(message)
    return dict(sorted(records.items()))
