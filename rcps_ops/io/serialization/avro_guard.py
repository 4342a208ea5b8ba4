"""Walk an Avro record before it is decoded, if decoding it could stop the process.

With a recursive schema, deep nesting overflows fastavro's C stack. With an array whose items take
no bytes, such as nulls, ten bytes can claim more items than memory holds. In a large record, each
byte can become a dict of 200 bytes. A decimal takes time that grows with the square of its length.
"""

import io
from typing import Any

from fastavro.io.binary_decoder import BinaryDecoder

from rcps_ops.io.serialization.documents import UnreadableError, too_deep
from rcps_ops.messages.decoding import MAX_NESTING

_MOST_EMPTY_ITEMS = 10_000
_CONTAINERS = ("array", "map", "record", "error")
_MOST_CONTAINERS = 1_000_000
_MOST_DECIMAL_BYTES = 2000
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}


def _refuse_too_many(containers: int) -> None:
    if containers > _MOST_CONTAINERS:
        raise UnreadableError(f"the message has over {_MOST_CONTAINERS} records and arrays")


class AvroGuard:
    """Checks the depth and the item counts of a record without building its values."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._schema = schema
        self._named = named
        self._is_always_needed = self._is_unbounded(schema, ())
        has_decimals = "'decimal'" in repr((schema, named))
        self._harmless_bytes = _MOST_DECIMAL_BYTES if has_decimals else _MOST_CONTAINERS

    def is_needed(self, body: bytes) -> bool:
        """Whether this record must pass `check` before it is decoded."""
        return self._is_always_needed or len(body) > self._harmless_bytes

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
        return not self._is_always_needed and self._is_json(self._schema, 0)

    def _is_json(self, schema: Any, depth: int) -> bool:
        kind, schema = self._resolved(schema)
        if kind in ("bytes", "fixed") or "logicalType" in schema or depth >= MAX_NESTING:
            return False
        return all(self._is_json(part, depth + 1) for part in self._parts(kind, schema))

    def check(self, body: io.BytesIO) -> None:
        decoder: Any = BinaryDecoder(body)  # type: ignore[no-untyped-call]
        items_left = len(body.getbuffer()) + _MOST_EMPTY_ITEMS
        containers = 0

        def skip(schema: Any, depth: int) -> None:
            nonlocal items_left, containers
            kind, schema = self._resolved(schema)
            parts = self._parts(kind, schema)
            if depth > MAX_NESTING:
                raise too_deep()
            containers += kind in _CONTAINERS
            _refuse_too_many(containers)
            if kind == "union":
                skip(parts[decoder.read_long()], depth)
            elif kind in ("array", "map"):
                # The items come in blocks, each after its count. A count of 0 ends them.
                for count in iter(decoder.read_long, 0):
                    if count < 0:
                        decoder.read_long()  # the block's size in bytes
                    items_left -= abs(count)
                    if items_left < 0:
                        raise UnreadableError("the message claims far more items than it has bytes")
                    if kind == "array" and parts[0] in ("float", "double"):
                        decoder.read_fixed(abs(count) * _WIDTHS[parts[0]])
                        continue
                    if self._resolved(parts[0])[0] in _CONTAINERS:
                        _refuse_too_many(containers + abs(count))
                    for _ in range(abs(count)):
                        if kind == "map":
                            decoder.read_bytes()
                        skip(parts[0], depth + 1)
            elif kind in ("record", "error"):
                for part in parts:
                    skip(part, depth + 1)
            elif kind in ("string", "bytes"):
                size = len(decoder.read_bytes())
                if size > _MOST_DECIMAL_BYTES and schema.get("logicalType") == "decimal":
                    raise UnreadableError(f"the message has a decimal of {size} bytes")
            elif kind in ("int", "long", "enum"):
                decoder.read_long()
            else:
                decoder.read_fixed(schema["size"] if kind == "fixed" else _WIDTHS[kind])

        skip(self._schema, 0)
