"""Hold decoded events to the limits on payloads and classes."""

import math

import msgspec
from pydantic_core import to_json

from rcps_ops.config.sections import Limits
from rcps_ops.messages.decoding import DecodedEvents, Event
from rcps_ops.messages.fields import Unusable, map_distinct, shape_of

_MOST_GROWTH = 8  # Writing a payload as JSON again makes it at most this many times as long.


def mark_oversized(decoded: DecodedEvents, longest_record: int, limits: Limits) -> bool:
    """Make every field that exceeds its limit `Unusable`, and say whether there was one."""
    harmless = min(limits.max_payload_bytes // _MOST_GROWTH, limits.max_classes)
    if decoded.is_plain and longest_record <= harmless:
        return False
    has_large_payloads = _mark_payloads(decoded, limits.max_payload_bytes)
    has_many_classes = _mark_classes(decoded.events, limits.max_classes)
    return has_large_payloads or has_many_classes


def _mark_payloads(decoded: DecodedEvents, most: int) -> bool:
    payloads = [event.payload for event in decoded.events]
    # The rows of a split record may share a payload, which would be encoded here once for each.
    is_split = decoded.indices is not None and len(set(decoded.indices)) < len(payloads)
    if not is_split and len(msgspec.json.encode(payloads)) * _MOST_GROWTH <= most:
        return False
    sizes = map_distinct(lambda payload: len(to_json(payload)), payloads)
    for event, size in zip(decoded.events, sizes, strict=True):
        if size > most:
            event.payload = Unusable(
                f"the payload has {size} bytes, too many to forward: the most is {most} "
                "(limits.max_payload_bytes, or what the topic takes). Send a link to it instead"
            )
    return any(size > most for size in sizes)


def _mark_classes(events: list[Event], most: int) -> bool:
    is_oversized = False
    too_many = Unusable(f"over {most} scores or features (limits.max_classes)")
    for event in [event for event in events if event.scores or event.features]:
        for name in ("scores", "features"):
            value = getattr(event, name)
            count = len(value) if type(value) is dict else math.prod(shape_of(value))
            if count > most:
                is_oversized = True
                setattr(event, name, too_many)
    return is_oversized
