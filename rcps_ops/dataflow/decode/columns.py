"""Turn decoded events into columns, while they are still in the processor's cache."""

import struct
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Column, Floats
from rcps_ops.core.risks.rules import centre_and_scale
from rcps_ops.core.sampling.randomization import text_keys
from rcps_ops.dataflow.controller.inputs import EventBatch
from rcps_ops.messages import LONGEST_SEGMENT
from rcps_ops.messages.decoding import Event

_MOST_THRESHOLD_NAMES = 64  # Events choose the names, and each name costs a column.

Fields = tuple[str, ...]
"""The fields that a risk reads, in order of preference."""


def objects(values: Iterable[Any]) -> Column:
    return np.fromiter(values, object)


def as_column(items: list[Any]) -> Column:
    """Floats if the items are all numbers, or all lists of one length. Otherwise as they are."""
    with suppress(struct.error, TypeError):
        # struct is several times as fast as numpy at this, and takes no None for a NaN.
        if isinstance(items[0], float):
            return np.frombuffer(struct.pack(f"{len(items)}d", *items)).copy()
        if isinstance(items[0], list) and (width := len(items[0])):
            rows = starmap(struct.Struct(f"{width}d").pack, items)
            return np.frombuffer(bytearray().join(rows)).reshape(-1, width)
    return objects(items)


def _item(event: Event, fields: Fields) -> Any:
    for field in fields:
        if field == "prediction" and event.lower is not None and event.upper is not None:
            return list(centre_and_scale(event.lower, event.upper))
        value = getattr(event, field)
        if value is not None:
            return (
                [value, event.scale] if field == "prediction" and event.scale is not None else value
            )
    return None


def to_batch(events: Sequence[Event], fields: Sequence[Fields]) -> EventBatch:
    """`fields` has an entry for each event. An item is None if it is missing."""
    if fields[0] == ("score",) and fields.count(fields[0]) == len(fields):
        items: list[Any] = [event.score for event in events]
    else:
        items = list(map(_item, events, fields))
    ids = [str(event.event_id) for event in events]
    return EventBatch(
        items=as_column(items),
        keys=text_keys(ids),
        ids=objects(ids),
        payloads=objects([event.payload for event in events]),
        features=objects([event.features for event in events]),
    )


def join(batches: Sequence[EventBatch]) -> EventBatch:
    if len({(batch.items.dtype, batch.items.shape[1:]) for batch in batches}) > 1:
        batches = [batch._replace(items=objects(batch.items.tolist())) for batch in batches]
    columns = [np.concatenate(column) for column in islice(zip(*batches, strict=True), 5)]
    return EventBatch(*columns)  # type: ignore[arg-type]


def segment_column(events: Sequence[Event]) -> Column:
    """Each event's segment as text, or None if it has none that can be used."""
    return objects([_segment(event.segment) for event in events])


def _segment(value: Any) -> str | None:
    if type(value) is int or (type(value) is float and value.is_integer()):
        value = str(int(value))
    return value if type(value) is str and 0 < len(value) <= LONGEST_SEGMENT else None


def served_threshold_columns(events: Sequence[Event]) -> dict[str | None, Floats]:
    """By the threshold's name, with None for the model's own. NaN where an event does not say."""
    columns: dict[str | None, Floats] = {
        None: np.array([event.served_threshold for event in events], float)
    }
    named = [event.served_thresholds or {} for event in events]
    for name, _ in Counter(chain.from_iterable(named)).most_common(_MOST_THRESHOLD_NAMES):
        columns[name] = np.array([thresholds.get(name) for thresholds in named], float)
    return columns


def timestamp_column(records: Sequence[Message]) -> Floats:
    """Unix times in seconds, and NaN for a record that has none."""
    millis = np.array([record.timestamp()[1] for record in records], float)
    return np.where(millis > 0, millis / 1000, np.nan)
