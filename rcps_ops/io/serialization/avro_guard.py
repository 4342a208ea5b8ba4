"""Two kinds of Avro schema let one record stop the process, so their records are walked first.

With a recursive schema, deep nesting overflows fastavro's C stack. With an array whose items take
no bytes, such as nulls, ten bytes can claim more items than memory holds.
"""

import io
from typing import Any

from fastavro.io.binary_decoder import BinaryDecoder

from rcps_ops.io.serialization.documents import UnreadableError, too_deep
from rcps_ops.messages.decoding import MAX_NESTING

_MOST_EMPTY_ITEMS = 10_000
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}


class AvroGuard:
    """Checks the depth and the item counts of a record without building its values."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._schema, self._named = schema, named
        self.is_needed = self._is_unbounded(schema, ())

    def _resolved(self, schema: Any) -> tuple[str, Any]:
        """The kind of a type, and its definition."""
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        return "union" if isinstance(schema, list) else schema["type"], schema

    def _parts(self, kind: str, schema: Any) -> list[Any]:
        if kind in ("record", "error"):
            return [field["type"] for field in schema["fields"]]
        if kind in ("array", "map"):
            return [schema["items" if kind == "array" else "values"]]
        return schema if kind == "union" else []

    def _is_unbounded(self, schema: Any, within: tuple[str, ...]) -> bool:
        kind, schema = self._resolved(schema)
        if kind in ("record", "error"):
            if schema["name"] in within:
                return True
            within = (*within, schema["name"])
        if any(self._is_unbounded(part, within) for part in self._parts(kind, schema)):
            return True
        return kind == "array" and self._takes_no_bytes(schema["items"])

    def _takes_no_bytes(self, schema: Any) -> bool:
        kind, schema = self._resolved(schema)
        if kind in ("record", "error"):
            return all(map(self._takes_no_bytes, self._parts(kind, schema)))
        return kind == "null" or (kind == "fixed" and not schema["size"])

    def has_only_json_types(self) -> bool:
        """Whether fastavro's values need no conversion, and no check of their depth."""
        return not self.is_needed and self._is_json(self._schema, 0)

    def _is_json(self, schema: Any, depth: int) -> bool:
        kind, schema = self._resolved(schema)
        if kind in ("bytes", "fixed") or "logicalType" in schema or depth >= MAX_NESTING:
            return False
        return all(self._is_json(part, depth + 1) for part in self._parts(kind, schema))

    def check(self, body: io.BytesIO) -> None:
        decoder: Any = BinaryDecoder(body)  # type: ignore[no-untyped-call]
        items_left = len(body.getbuffer()) + _MOST_EMPTY_ITEMS

        def skip(schema: Any, depth: int) -> None:
            nonlocal items_left
            kind, schema = self._resolved(schema)
            parts = self._parts(kind, schema)
            if depth > MAX_NESTING:
                raise too_deep()
            if kind == "union":
                skip(parts[decoder.read_long()], depth)
            elif kind in ("array", "map"):
                while count := decoder.read_long():
                    if count < 0:
                        decoder.read_long()  # the block's size in bytes
                    if (items_left := items_left - abs(count)) < 0:
                        raise UnreadableError("the message claims far more items than it has bytes")
                    for _ in range(abs(count)):
                        if kind == "map":
                            decoder.read_bytes()
                        skip(parts[0], depth + 1)
            elif kind in ("record", "error"):
                for part in parts:
                    skip(part, depth + 1)
            elif kind in ("string", "bytes"):
                decoder.read_bytes()
            elif kind in ("int", "long", "enum"):
                decoder.read_long()
            else:
                decoder.read_fixed(schema["size"] if kind == "fixed" else _WIDTHS[kind])

        skip(self._schema, 0)
