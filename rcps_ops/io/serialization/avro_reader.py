"""Read Avro in the writer's own schema."""

import json
from typing import Any

from confluent_kafka.schema_registry import Schema, dual_schema_id_deserializer
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import SerializationContext
from fastavro import parse_schema

from rcps_ops.io.serialization.avro_guard import AvroGuard
from rcps_ops.io.serialization.avro_schemas import JSON_FIELDS, NAMESPACE
from rcps_ops.io.serialization.documents import OUR_MARK, as_json, parse, parse_if_json
from rcps_ops.io.serialization.registry import Registry


class AvroReader:
    def __init__(
        self, registry: Registry, schema: Schema, conf: dict[str, Any], max_bytes: int
    ) -> None:
        named: dict[str, Any] = {}
        for text in dict(registry.references(schema)).values():
            parse_schema(json.loads(text), named)
        parsed = parse_schema(json.loads(str(schema.schema_str)), named)
        name = parsed.get("name", "") if isinstance(parsed, dict) else ""
        self._is_ours = name.startswith(f"{NAMESPACE}.")
        self._guard = AvroGuard(parsed, named)
        self._deserialize = AvroDeserializer(registry, conf=conf)
        self._max_bytes = max_bytes

    def __call__(self, data: bytes, context: SerializationContext) -> Any:
        if self._guard.is_needed:
            self._guard.check(dual_schema_id_deserializer(data, context, SchemaId("AVRO")))
        document: Any = self._deserialize(data, context)
        if self._is_ours:
            document |= OUR_MARK
            for name in JSON_FIELDS:
                if isinstance(document.get(name), str):
                    document[name] = parse_if_json(document[name], self._max_bytes)
        return parse(as_json(document), self._max_bytes)
