"""Between JSON and the Python values that any format decodes to."""

import json
from base64 import b64encode
from decimal import Decimal
from typing import Any

from pydantic_core import from_json, to_jsonable_python

from rcps_ops.messages.decoding import MAX_NESTING, outer_fault

OUR_MARK = {"written_by": "rcps-ops"}
"""On a label, says that it has our own shape, whatever its topic's mapping."""


class UnreadableError(Exception):
    """The fault is the record's own, so it is refused with this reason."""


class NotJsonError(UnreadableError):
    pass


def too_deep() -> UnreadableError:
    return UnreadableError(f"the message is nested more than {MAX_NESTING} levels deep")


def _plain(value: Any) -> Any:
    if isinstance(value, bytes | bytearray):
        return b64encode(value).decode()
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return to_jsonable_python(value, bytes_mode="base64", fallback=str)


_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=_plain).encode


def as_json(value: Any) -> bytes:
    """Bytes become base64, times ISO 8601 and decimals numbers. NaN stays, to be refused later."""
    return _encode(value).encode(errors="replace")


def parse(text: bytes, max_bytes: int) -> Any:
    if fault := outer_fault(text, max_bytes):
        raise UnreadableError(fault)
    try:
        return from_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise NotJsonError(f"Invalid JSON: {error}") from None


def parse_if_json(text: str, max_bytes: int) -> Any:
    try:
        return parse(text.encode(), max_bytes)
    except NotJsonError:
        return text
