"""JSON bytes to messages, or to the reason why not.

Events first try a typed msgspec decoder, which takes only their clean form. A batch that it refuses
is parsed in full and read field by field.
"""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from rcps_ops.messages import Label
from rcps_ops.messages.assembly import Event as Event
from rcps_ops.messages.assembly import events_from, label_from
from rcps_ops.messages.fields import Unusable

MAX_NESTING = 64
MAX_DIGITS = 4000  # The parsers disagree about integers of over 4,300 digits.

_Message = TypeVar("_Message", bound=BaseModel)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_TOO_MANY_DIGITS = b"0" * (MAX_DIGITS + 1)
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_decode_clean_event = msgspec.json.Decoder(Event).decode


def _nesting(value: bytes) -> int:
    marks = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20  # makes [ ] into { }
    steps = (marks == ord("{")).astype(np.int32) - (marks == ord("}"))
    return int(steps.cumsum().max(initial=0))


def _has_long_digits(value: bytes) -> bool:
    return len(value) > MAX_DIGITS and _TOO_MANY_DIGITS in value.translate(_DIGITS_AS_ZEROS)


def _outer_fault(value: bytes, max_bytes: int) -> str | None:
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


def _are_all_plain(values: Sequence[bytes], max_bytes: int) -> bool:
    """A quick test, for a whole batch, that `_outer_fault` would find nothing."""
    longest = max(map(len, values), default=0)
    if longest > max_bytes:
        return False
    joined = b" ".join(values)
    if longest > 2 * MAX_NESTING:
        # A message cannot be nested deeper than its number of opening brackets and braces.
        opened = np.flatnonzero(np.frombuffer(joined, np.uint8) | 0x20 == ord("{"))
        ends = (np.fromiter(map(len, values), np.intp, len(values)) + 1).cumsum()
        if np.diff(opened.searchsorted(ends), prepend=0).max() > MAX_NESTING:
            return False
    if longest > MAX_DIGITS and _has_long_digits(joined):
        return False
    with suppress(UnicodeDecodeError):
        return joined.isascii() or bool(joined.decode())
    return False


def parse(value: bytes, max_bytes: int) -> Any:
    """The JSON value, or `Unusable`."""
    fault = _outer_fault(value, max_bytes)
    if fault:
        return Unusable(fault)
    value = value.removeprefix(_BYTE_ORDER_MARK)
    try:
        return from_json(value)
    except ValueError as error:
        with suppress(ValueError):  # Only the standard library takes half a surrogate pair.
            return json.loads(value.decode())
        return Unusable(f"Invalid JSON: {error}")


def decode_all(
    decoder: Callable[[bytes], Any], values: Sequence[bytes], max_bytes: int
) -> list[Any]:
    """Decode with a msgspec decoder, or else as `parse` does."""
    are_plain = _are_all_plain(values, max_bytes)
    if are_plain:
        with suppress(msgspec.MsgspecError, ValueError):
            return list(map(decoder, values))

    def decode_one(value: bytes) -> Any:
        fault = None if are_plain else _outer_fault(value, max_bytes)
        if fault:
            return Unusable(fault)
        try:
            return decoder(value)
        except (msgspec.MsgspecError, ValueError):
            return parse(value, max_bytes)

    return list(map(decode_one, values))


def is_connect_envelope(document: Any) -> bool:
    return type(document) is dict and len(document) == 2 and {"schema", "payload"} <= set(document)


CONNECT_ENVELOPE = (
    "the record is in Kafka Connect's envelope of schema and payload. Map the fields inside it, "
    'as in fields.event_id = "value.payload.event_id", or set the converter\'s schemas.enable=false'
)


def _document_fault(document: Any) -> str | None:
    if type(document) is Unusable:
        return document.reason
    if type(document) is not dict:
        return "Input should be an object"
    return CONNECT_ENVELOPE if is_connect_envelope(document) else None


def label_from_document(document: Any) -> Label | str:
    """A label in our own shape, or why it is refused."""
    return _document_fault(document) or label_from(document)


def decode(kind: type[_Message], value: bytes, max_bytes: int) -> _Message | str:
    """One message, or the reason why it is refused."""
    try:
        return _outer_fault(value, max_bytes) or kind.model_validate_json(
            value.removeprefix(_BYTE_ORDER_MARK)
        )
    except ValidationError as error:
        if kind is Label:  # It may only be spelled in another way.
            return label_from_document(parse(value, max_bytes))  # type: ignore[return-value]
        problem = error.errors(include_url=False, include_context=False, include_input=False)[0]
        return f"{problem['loc'][0]}: {problem['msg']}" if problem["loc"] else problem["msg"]


class DecodedEvents(NamedTuple):
    """The events of a list of records."""

    events: list[Event]
    indices: list[int] | None
    """The index of each event's record, or None if every record gave exactly one event."""
    reasons: dict[int, str]
    """Why a record, or some of its rows, was refused, by the record's index."""
    is_usable: bool = True
    """If false, some events may have `Unusable` fields."""
    is_plain: bool = True
    """Whether the records were JSON whose size bounds that of every field."""


def try_clean(
    decode_clean: Callable[[Sequence[bytes]], list[Event]], values: Sequence[bytes], max_bytes: int
) -> DecodedEvents | None:
    """The events from a typed decoder, or None unless it takes every value."""
    if _are_all_plain(values, max_bytes):
        with suppress(msgspec.MsgspecError, ValueError):
            return DecodedEvents(decode_clean(values), None, {})
    return None


def decode_events(values: Sequence[bytes], max_bytes: int) -> DecodedEvents:
    """Events from JSON in our own shape."""
    clean = try_clean(lambda each: list(map(_decode_clean_event, each)), values, max_bytes)
    if clean:
        return clean
    parsed = decode_all(msgspec.json.decode, values, max_bytes)
    results: list[Any] = list(map(_document_fault, parsed))
    documents = {index: each for index, each in enumerate(parsed) if results[index] is None}
    names = {"model", "event_id"}.union(*documents.values()).intersection(Event.__struct_fields__)
    events, is_usable = events_from(
        {name: [document.get(name) for document in documents.values()] for name in names}
    )
    for index, event in zip(documents, events, strict=True):
        results[index] = event
    reasons = {index: result for index, result in enumerate(results) if type(result) is str}
    indices = [index for index in range(len(results)) if index not in reasons]
    return DecodedEvents([results[index] for index in indices], indices, reasons, is_usable)
