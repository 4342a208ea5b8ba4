"""Assemble events and labels from the values of their fields."""

from collections.abc import Mapping
from functools import partial
from itertools import repeat
from typing import Annotated, Any

import msgspec

from rcps_ops.messages import LONGEST_NAME, Label
from rcps_ops.messages.fields import (
    Unusable,
    first_fault,
    map_distinct,
    read_column,
    read_field,
    read_shared_column,
)

OUTPUTS = ("score", "scores", "prediction", "lower", "upper")
"""The fields that can hold what a model said."""

_ALWAYS_USED = ("model", "event_id", "model_version", "payload")
_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_NAME)]
_Integer = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


class Event(msgspec.Struct, gc=False):
    """A decoded `ScoredEvent`, whose ids may still be integers.

    The annotations are what the fast JSON decoder takes. In an event from `events_from`, `scores`
    may also be nested lists, `score` may be by class, and any numeric field may be `Unusable`.
    """

    model: _Name
    event_id: _Name | _Integer
    model_version: _Name | _Integer | None = None
    score: float | None = None
    scores: list[float] | dict[str, float] | None = None
    prediction: float | None = None
    scale: float | None = None
    lower: float | None = None
    upper: float | None = None
    features: list[float] | None = None
    payload: Any = None
    segment: Any = None
    """Unchecked, since an event counts for its model even if its segment cannot be used."""
    served_threshold: float | None = None
    served_thresholds: dict[str, float] | None = None
    weight: Any = None
    """Unchecked, since only a model with `max_weight` reads it."""
    reviewed: Any = None
    """Unchecked. Anything but True means no."""


def events_from(
    columns: Mapping[str, list[Any]], *, shares_values: bool = False
) -> tuple[list[Event | str], bool]:
    """For each row, its event or why no model could use it; and whether all values were usable.

    `columns` has the values by field, and must include `model` and `event_id`. `shares_values` says
    that many rows may hold the same object, as the rows of one record do.
    """
    read = read_shared_column if shares_values else read_column
    clean = {name: read(name, column) for name, column in columns.items()}
    faulty = {
        name
        for name, column in clean.items()
        if column is not columns[name] and Unusable in set(map(type, column))
    }
    names = Event.__struct_fields__[: max(map(Event.__struct_fields__.index, clean)) + 1]
    events: list[Any] = list(map(Event, *(clean.get(name, repeat(None)) for name in names)))
    if faulty:
        sound = (clean[name] for name in OUTPUTS if name in clean and name not in faulty)
        may_lack_output = all(None in column for column in sound)
        if may_lack_output or faulty.intersection(_ALWAYS_USED):
            events = [_fault(event) or event for event in events]
    return events, not faulty


def _fault(event: Event) -> str | None:
    values = [getattr(event, name) for name in _ALWAYS_USED]
    outputs = [getattr(event, name) for name in OUTPUTS if getattr(event, name) is not None]
    if all(type(value) is Unusable for value in outputs):
        values += outputs
    return first_fault(values)


def label_from(fields: Mapping[str, Any]) -> Label | str:
    """A label, or why it is refused."""
    label = _label({name: read_field(name, fields.get(name)) for name in Label.model_fields})
    if isinstance(label, Label) and "label" not in fields:
        return "label: Field required"
    return label


def labels_from(columns: Mapping[str, list[Any]]) -> list[Label | str]:
    """As `label_from` for each row of one record. `columns` has the values by field."""
    clean = {
        name: map_distinct(partial(read_field, name), columns[name])
        for name in Label.model_fields
        if name in columns
    }
    rows = zip(*clean.values(), strict=True)
    return [_label(dict(zip(clean, row, strict=True))) for row in rows]


def _label(values: dict[str, Any]) -> Label | str:
    return first_fault(list(values.values())) or Label(**values)
