"""The messages of the record topic. docs/limits-and-reports.md says how to read them.

Times are Unix times. Weights are shares of `max_weight`, and 1 for a model that has none.
"""

from collections.abc import Iterator
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from rcps_ops.messages import model_key, qualified_model

PERIOD_SECONDS = 60

Side = Literal["can_err", "between", "safe"]
"""Where an event lay, seen from its threshold. For recall, an event that passed can be an error,
and a flagged one is safe. `between` the two neighbours of a threshold off the grid, it is either.
"""
Uncovered = Literal["unknown_threshold", "skipped"]


class Measure(Struct, frozen=True):
    """What a threshold's figures are about. Pairs are for the sides `can_err` and `safe`."""

    stated_name: str
    target: float
    """As a risk: 0.1 for a recall of 90%."""
    at_least: float | None
    confidence: float
    max_weight: float | None
    excludes_unanswered: bool
    denominator: tuple[float, float] | None
    """What an event adds to the risk's denominator, unless that depends on its label."""
    can_succeed: tuple[bool, bool]
    flagged_side: Side | None


class EventSum(Struct, gc=False):
    """The events of one minute that have a side and a first usable bet in common."""

    minute: int
    side: Side | Uncovered
    first_bet: int
    events: int
    weight: float


class Sampled(Struct, gc=False):
    """An event whose label was requested, or was to come from a review."""

    request: int
    """Rises through all generations of a series."""
    event_id: str
    time: float
    score: float | None
    """None if the model's output is more than one number."""
    probability: float
    weight: float
    threshold: float | None
    """The threshold that it was served with, if that is known exactly."""
    side: Side | Uncovered
    reviewed: bool


class Outcome(Struct, gc=False, omit_defaults=True):
    """How a request closed. A later outcome of the same request replaces it."""

    request: int
    answer: Literal["label", "missing", "excluded"]
    label: float | str | None = None
    """None too if the label is more than one value."""
    error: float = 0.0
    """Its part of the risk's numerator."""
    success: float = 0.0
    """The rest of its part of the denominator."""
    at_neighbour: tuple[float, float] | None = None
    """The error and the success at a threshold's more conservative neighbour, if they differ."""


class RecordMessage(Struct, kw_only=True, tag_field="type"):
    model: str
    model_version: str | None
    name: str | None
    segment: str | None
    generation: int
    time: float

    @property
    def key(self) -> str:
        return model_key(qualified_model(self.model, self.name, self.segment), self.model_version)


class Change(RecordMessage, kw_only=True, tag="change"):
    """A threshold that was published, and why."""

    threshold: float
    previous: float | None
    status: str
    held_by: Literal["pin", "limit"] | None
    is_safe_end: bool
    reason: str


class Entry(RecordMessage, kw_only=True, tag="entry"):
    """The events and the outcomes of one threshold since its last entry."""

    series: str
    """Changes if the service loses its state."""
    number: int
    """Counts from 0 in a series. It replaces the earlier entries with this number or a higher."""
    part: int = 0
    parts: int = 1
    measure: Measure
    first_request: int
    """The requests before this one have ended with their generation."""
    events: list[EventSum]
    sampled: list[Sampled]
    outcomes: list[Outcome]


def encode(message: Change | Entry, most_bytes: int) -> list[bytes]:
    """As JSON. An entry that is too large is split into parts."""
    whole = msgspec.json.encode(message)
    if isinstance(message, Change) or len(whole) <= most_bytes:
        return [whole]
    parts = list(_split(message, most_bytes))
    return [
        msgspec.json.encode(replace(part, part=number, parts=len(parts)))
        for number, part in enumerate(parts)
    ]


def _split(entry: Entry, most_bytes: int) -> Iterator[Entry]:
    tables = {name: getattr(entry, name) for name in ("events", "sampled", "outcomes")}
    if max(map(len, tables.values())) <= 1 or len(msgspec.json.encode(entry)) <= most_bytes:
        yield entry
        return
    first = {name: rows[: len(rows) // 2] for name, rows in tables.items()}
    second = {name: rows[len(rows) // 2 :] for name, rows in tables.items()}
    for half in (first, second):
        yield from _split(replace(entry, **half), most_bytes)
