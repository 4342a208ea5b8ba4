"""Turn decoded events into columns, while they are still in the processor's cache."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import starmap
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Column
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.risks.rules import centre_and_scale
from rcps_ops.dataflow.processor.inputs import EventBatch
from rcps_ops.messages.assembly import Event
from rcps_ops.messages.fields import Unusable, first_fault, segment_of, shape_of

Fields = tuple[str, ...]
"""The fields that a risk reads, in order of preference."""

_MOST_PADDED_SCORES = 2**22


def objects(values: Iterable[Any]) -> Column:
    return np.fromiter(values, object)


def as_column(items: list[Any]) -> Column:
    """Floats if the items are all numbers, or all lists of one length. Otherwise as they are."""
    with suppress(struct.error, TypeError):
        # struct is several times as fast as numpy at this, and takes no None for a NaN.
        if isinstance(items[0], float):
            return np.frombuffer(struct.pack(f"{len(items)}d", *items)).copy()
        if isinstance(items[0], list) and items[0]:
            width = len(items[0])
            rows = starmap(struct.Struct(f"{width}d").pack, items)
            return np.frombuffer(bytearray().join(rows)).reshape(-1, width)
    return objects(items)


def narrowed(batch: EventBatch) -> EventBatch:
    """The same batch, with its items as floats if they now can be."""
    if batch.items.dtype != object or not len(batch.items):
        return batch
    return batch._replace(items=as_column(batch.items.tolist()))


def paddable_spans(items: Column) -> Iterator[slice]:
    """Consecutive spans of rows, each small enough to be padded to the length of its longest."""
    start = longest = 0
    for row, item in enumerate(items.tolist() if items.dtype == object else ()):
        length = len(item) if type(item) is dict else math.prod(shape_of(item))
        longest = max(longest, length)
        if (row + 1 - start) * longest > _MOST_PADDED_SCORES and row > start:
            yield slice(start, row)
            start = row
            longest = length
    yield slice(start, len(items))


def _interval(event: Event) -> Any:
    parts: list[Any]
    has_quantiles = event.lower is not None and event.upper is not None
    if has_quantiles:
        parts = [event.lower, event.upper]
    elif event.prediction is None or event.scale is None:
        if event.prediction is not None and (event.lower, event.upper) != (None, None):
            # Falling back to a scale of 1 would calibrate another interval than the one served.
            return Unusable("lower and upper go together: send both, or a scale")
        return event.prediction
    else:
        parts = [event.prediction, event.scale]
    if type(parts[0]) is Unusable or type(parts[1]) is Unusable:
        return Unusable(str(first_fault(parts)))
    return list(centre_and_scale(*parts)) if has_quantiles else parts


def item_of(event: Event, fields: Fields) -> Any:
    """What a risk reads: the first of its fields that the event has. It may be `Unusable`."""
    for field in fields:
        value = _interval(event) if field == "prediction" else getattr(event, field)
        if value is not None:
            return value
    # A binary risk can pick the positive class from scores that name their classes.
    return event.scores if fields == ("score",) and type(event.scores) is dict else None


def _items(events: Sequence[Event], fields: Sequence[Fields]) -> Column:
    if fields[0] == ("score",) and fields.count(fields[0]) == len(fields):
        scores = as_column([event.score for event in events])
        if scores.dtype != object:
            return scores
    elif fields[0] == ("prediction",) and fields.count(fields[0]) == len(fields):
        return as_column(list(map(_interval, events)))
    return as_column(list(map(item_of, events, fields)))


def to_batch(events: Sequence[Event], fields: Sequence[Fields]) -> EventBatch:
    """The events as columns. `fields` has an entry for each event. A missing item is None."""
    ids: list[Any] = [event.event_id for event in events]
    try:
        keys = text_keys(ids)
    except TypeError:  # Some ids are integers.
        ids = list(map(str, ids))
        keys = text_keys(ids)
    return EventBatch(
        items=_items(events, fields),
        keys=keys,
        ids=objects(ids),
        payloads=_objects_if_any([event.payload for event in events]),
        features=_objects_if_any([event.features for event in events]),
    )


def _objects_if_any(values: list[Any]) -> Column | None:
    return None if values.count(None) == len(values) else objects(values)


def segment_column(events: Sequence[Event]) -> Column:
    """Each event's segment as text, or None if it has none that can be used."""
    segments = [event.segment for event in events]
    if set(map(type, segments)) <= {str, int, type(None)}:  # Each distinct name is checked once.
        return objects(map({name: segment_of(name) for name in set(segments)}.get, segments))
    return objects(map(segment_of, segments))
