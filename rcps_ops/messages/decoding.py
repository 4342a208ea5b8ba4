"""JSON bytes to messages, or to the reason why not.

pydantic defines what is accepted. Events first try msgspec, which is several times as fast and
accepts a subset; whatever it refuses goes to pydantic for the verdict.
"""

import re
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from pydantic import BaseModel, ValidationError

from rcps_ops.messages import LONGEST_NAME, ScoredEvent

MAX_NESTING = 64
MAX_DIGITS = 4000  # the two parsers disagree about integers of over 4,300

_Message = TypeVar("_Message", bound=BaseModel)
_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_NAME)]
_Integer = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_TOO_MANY_DIGITS = b"0" * (MAX_DIGITS + 1)


class Event(msgspec.Struct, gc=False):
    """A `ScoredEvent`, except that ids sent as numbers may still be numbers."""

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


class _AnySegmentEvent(ScoredEvent):
    segment: Any = None


_decode_fast = msgspec.json.Decoder(Event).decode


def _nesting(value: bytes) -> int:
    marks = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20  # makes [ ] into { }
    steps = (marks == ord("{")).astype(np.int32) - (marks == ord("}"))
    return int(steps.cumsum().max(initial=0))


def _has_long_digits(value: bytes) -> bool:
    return len(value) > MAX_DIGITS and _TOO_MANY_DIGITS in value.translate(_DIGITS_AS_ZEROS)


def outer_fault(value: bytes, max_bytes: int) -> str | None:
    """What is wrong with the bytes before any parser may see them."""
    if len(value) > max_bytes:
        return f"the message has {len(value)} bytes, over limits.max_message_bytes ({max_bytes})"
    if value[:1] == b"\0" and len(value) > 5 and value[1:2] != b"{":
        return (
            "the message starts with a zero byte, as Schema Registry framing does, "
            "but this topic is set to plain JSON: set its format"
        )
    try:
        value.decode()
    except UnicodeDecodeError as error:
        return f"the message is not UTF-8: {error.reason} at byte {error.start}"
    if value.count(b"[") + value.count(b"{") > MAX_NESTING and _nesting(value) > MAX_NESTING:
        return f"the message is nested more than {MAX_NESTING} levels deep"
    if _has_long_digits(value) and _has_long_digits(_STRING.sub(b"", value)):
        return f"the message has a number of more than {MAX_DIGITS} digits"
    return None


def _explain(error: ValidationError) -> str:
    problems = error.errors(include_url=False, include_context=False, include_input=False)
    # Each branch of a union complains; the one that got furthest knows best.
    problem = max(problems[:20], key=lambda problem: len(problem["loc"]))
    field, *inner = problem["loc"] or ("",)
    place = f"{field}" + "".join(f"[{str(part)[:60]}]" for part in inner[field == "scores" :])
    return f"{place}: {problem['msg']}" if place else problem["msg"]


def decode(kind: type[_Message], value: bytes, max_bytes: int) -> _Message | str:
    """One message, or the reason why it is refused."""
    try:
        return outer_fault(value, max_bytes) or kind.model_validate_json(
            value.removeprefix(b"\xef\xbb\xbf")
        )
    except ValidationError as error:
        return _explain(error)


def _decode_event(value: bytes, max_bytes: int) -> Event | str:
    if fault := outer_fault(value, max_bytes):
        return fault
    try:
        return _decode_fast(value)
    except (msgspec.MsgspecError, ValueError):
        event = decode(_AnySegmentEvent, value, max_bytes)
        return event if isinstance(event, str) else Event(**vars(event))


def _are_all_plain(values: Sequence[bytes], max_bytes: int) -> bool:
    """A quick test, for a whole batch, that no message has an outer fault."""
    longest = max(map(len, values), default=0)
    if longest > max_bytes:
        return False
    joined = b" ".join(values)
    if longest > 2 * MAX_NESTING:
        opened = np.flatnonzero(np.frombuffer(joined, np.uint8) | 0x20 == ord("{"))
        ends = (np.fromiter(map(len, values), np.intp, len(values)) + 1).cumsum()
        if np.diff(opened.searchsorted(ends), prepend=0).max() > MAX_NESTING:
            return False
    if longest > MAX_DIGITS and _has_long_digits(joined):
        return False
    return joined.isascii() or bool(joined.decode())


def decode_events(values: Sequence[bytes], max_bytes: int) -> tuple[list[Event], dict[int, str]]:
    """The accepted events in order, and the reasons for the others by their place in `values`."""
    try:
        if _are_all_plain(values, max_bytes):
            return list(map(_decode_fast, values)), {}
    except (msgspec.MsgspecError, ValueError):
        pass
    results = [_decode_event(value, max_bytes) for value in values]
    reasons = {place: result for place, result in enumerate(results) if isinstance(result, str)}
    return [result for result in results if not isinstance(result, str)], reasons
