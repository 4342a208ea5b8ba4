"""A document is a record's value as parsed JSON, whichever format the record came in."""

import json
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any, TypedDict

import msgspec
from pydantic_core import to_jsonable_python

from rcps_ops.config.formats import EACH_ROW
from rcps_ops.messages.decoding import MAX_NESTING, parse
from rcps_ops.messages.fields import Unusable

OUR_MARK = {"written_by": "rcps-ops"}
"""On a label, says that it has our own shape, whatever its topic's mapping."""

TENSOR_FIELDS = frozenset({"data", "contents", "values"})
"""Beside `shape`, these hold a tensor: in the Open Inference Protocol, its gRPC form and Seldon."""

Selection = dict[str, "Selection"] | None
"""The fields of a document that are read, each with its own selection. None selects everything."""


class UnreadableError(Exception):
    """The fault is the record's own, so it is refused with this reason."""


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


def parse_if_json(text: str, max_bytes: int) -> Any:
    """What the text holds as JSON, or else the text. JSON beyond our limits is `Unusable`."""
    value = parse(text.encode(errors="backslashreplace"), max_bytes)
    return text if type(value) is Unusable and value.reason.startswith("Invalid JSON") else value


class ColumnarDocuments:
    """Objects with the same fields, held as a column for each. Iteration builds the objects."""

    def __init__(self, columns: dict[str, "Documents"], count: int) -> None:
        self.columns = columns
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(self._count)]
        for name, column in self.columns.items():
            for row, value in zip(rows, column, strict=True):
                row[name] = value
        return iter(rows)


Documents = list[Any] | ColumnarDocuments


def share_prefix(values: list[bytes], prefix: bytes) -> bool:
    """Whether all values start with `prefix`. They do if the first and last in sort order do."""
    return min(values).startswith(prefix) and max(values).startswith(prefix)


def selection_of(paths: Iterable[tuple[str, ...]]) -> Selection:
    """The selection that holds all these paths. A list is selected whole.

    >>> selection_of([("a", "b"), ("a", "c", "0"), ("d",), ("d", "e")])
    {'a': {'b': None, 'c': None}, 'd': None}
    """
    rests: dict[str, list[tuple[str, ...]]] = {}
    for path in paths:
        if not path or path[0].isdecimal() or path[0] == EACH_ROW:
            return None
        rests.setdefault(path[0], []).append(path[1:])
    if not TENSOR_FIELDS.isdisjoint(rests):
        rests["shape"] = [()]
    return {name: selection_of(rest) for name, rest in rests.items()}


def _json_type(selection: Selection) -> Any:
    if selection is None:
        return Any
    fields = {name: _json_type(inner) for name, inner in selection.items()}
    return TypedDict("Selected", fields, total=False) | str | None  # type: ignore[operator]


def json_decoder(selection: Selection) -> Callable[[bytes], Any]:
    """A decoder that builds only the selected fields, and raises for a value of another shape."""
    return msgspec.json.Decoder(_json_type(selection)).decode
