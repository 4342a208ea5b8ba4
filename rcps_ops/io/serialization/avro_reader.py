"""Read Avro in the writer's own schema."""

import io
import json
from typing import Any

from confluent_kafka.schema_registry import Schema
from fastavro import parse_schema, schemaless_reader

from rcps_ops.io.serialization.avro_guard import AvroGuard
from rcps_ops.io.serialization.avro_schemas import JSON_FIELDS, NAMESPACE
from rcps_ops.io.serialization.documents import OUR_MARK, Selection, as_json, parse_if_json
from rcps_ops.messages.decoding import parse
from rcps_ops.messages.fields import Unusable


def _selected(value: Any, selection: Selection) -> Any:
    if selection is None or type(value) is not dict:
        return value
    return {
        name: _selected(value[name], inner) for name, inner in selection.items() if name in value
    }


class AvroReader:
    """Turns the bodies of one schema's records into documents."""

    def __init__(
        self, schema: Schema, references: dict[str, str], selection: Selection, max_bytes: int
    ) -> None:
        named: dict[str, Any] = {}
        for text in references.values():
            parse_schema(json.loads(text), named)
        self._schema = parse_schema(json.loads(str(schema.schema_str)), named)
        name = self._schema.get("name", "") if isinstance(self._schema, dict) else ""
        self._is_ours = name.startswith(f"{NAMESPACE}.")
        self._guard = AvroGuard(self._schema, named)
        self._is_json = self._guard.has_only_json_types()
        self._selection = selection
        self._max_bytes = max_bytes

    def __call__(self, bodies: list[bytes]) -> list[Any]:
        if self._is_json and not (self._is_ours or self._guard.is_needed(max(bodies, key=len))):
            return [schemaless_reader(io.BytesIO(body), self._schema, None) for body in bodies]
        return list(map(self._read, bodies))

    def _read(self, body: bytes) -> Any:
        if self._guard.is_needed(body):
            self._guard.check(io.BytesIO(body))
        # Confluent's serializers write a value of the bare type `bytes` without its length.
        is_raw = self._schema in ("bytes", {"type": "bytes"})
        document: Any = body if is_raw else schemaless_reader(io.BytesIO(body), self._schema, None)
        if not self._is_json:
            document = parse(as_json(_selected(document, self._selection)), self._max_bytes)
        if self._is_ours and type(document) is dict:
            document |= OUR_MARK
            for name in JSON_FIELDS:
                if isinstance(document.get(name), str):
                    document[name] = parse_if_json(document[name], self._max_bytes)
                    if isinstance(document[name], Unusable):
                        return document[name]
        return document
