"""Hold decoded events to the limits on payloads and classes."""

import math
from collections.abc import Sequence

import msgspec
from confluent_kafka import Message
from pydantic_core import to_json

from rcps_ops.config.sections import Limits
from rcps_ops.messages.decoding import DecodedEvents
from rcps_ops.messages.fields import Unusable, shape_of

_MOST_GROWTH = 8  # of a payload, from any spelling in JSON to ours


def mark_oversized(decoded: DecodedEvents, records: Sequence[Message], limits: Limits) -> bool:
    """Make every field that exceeds its limit `Unusable`, and say whether there was one."""
    most_bytes, most_classes = limits.max_payload_bytes, limits.max_classes
    harmless = min(most_bytes // _MOST_GROWTH, most_classes)
    if decoded.is_plain and max(map(len, records)) <= harmless:
        return False
    events, is_oversized = decoded.events, False
    if len(msgspec.json.encode([event.payload for event in events])) * _MOST_GROWTH > most_bytes:
        for event in events:
            if (size := len(to_json(event.payload))) > most_bytes:
                is_oversized = True
                event.payload = Unusable(
                    f"the payload has {size} bytes, too many to forward: the most is {most_bytes} "
                    "(limits.max_payload_bytes, or what the topic takes). Send a link to it instead"
                )
    too_many = Unusable(f"over {most_classes} scores or features (limits.max_classes)")
    for event in [event for event in events if event.scores or event.features]:
        for name in ("scores", "features"):
            value = getattr(event, name)
            if (len(value) if type(value) is dict else math.prod(shape_of(value))) > most_classes:
                is_oversized = True
                setattr(event, name, too_many)
    return is_oversized
