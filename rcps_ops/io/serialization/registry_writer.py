"""Write our messages in Schema Registry's framing."""

import io
import json
from functools import partial
from typing import Any

from confluent_kafka.schema_registry import Schema
from fastavro import parse_schema, schemaless_writer
from pydantic import BaseModel

from rcps_ops.errors import BrokerError
from rcps_ops.io.serialization.avro_schemas import NAMESPACE, avro_record, avro_schema
from rcps_ops.io.serialization.registry import Registry
from rcps_ops.messages import Label
from rcps_ops.messages.schemas import json_schema

_ESSENTIAL = (
    "name",
    "segment",
    "served_threshold",
    "served_thresholds",
    "weight",
    "reviewed",
    "allowance",
    "missing_labels",
    "silence_is_negative",
)
"""Fields that an earlier Avro schema lacks, and without which a message would be misread."""


def _subject(topic: str, kind: type[BaseModel], record_name: str) -> str:
    # The subject of the labels topic itself belongs to the team's own producers.
    return f"{topic}-{record_name if kind is Label else 'value'}"


def _is_our_avro(kind: type[BaseModel], schema: Schema) -> bool:
    if schema.schema_type not in (None, "AVRO") or schema.references:
        return False
    parsed = parse_schema(json.loads(str(schema.schema_str)))
    return isinstance(parsed, dict) and parsed.get("name") == f"{NAMESPACE}.{kind.__name__}"


def _is_our_json_schema(kind: type[BaseModel], schema: Schema) -> bool:
    shape = json.loads(str(schema.schema_str)) if schema.schema_type == "JSON" else None
    if not isinstance(shape, dict) or shape.get("additionalProperties", True) is not True:
        return False
    is_known = shape.get("properties", {}).keys() <= kind.model_fields.keys()
    return shape.get("title") == kind.__name__ and is_known


class RegistryWriter:
    """Registers each schema at its first use, or else writes with that of an earlier release."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._json_frames: dict[tuple[str, type[BaseModel]], bytes] = {}
        self._avro: dict[tuple[str, type[BaseModel]], tuple[bytes, Any, list[str]]] = {}

    def write_json(self, topic: str, kind: type[BaseModel], plain: bytes) -> bytes:
        """Frame JSON. An earlier schema of ours serves too, since it allows unknown fields."""
        if (topic, kind) not in self._json_frames:
            schema_id, _ = self._registry.register(
                _subject(topic, kind, kind.__name__),
                Schema(json_schema(kind), "JSON"),
                partial(_is_our_json_schema, kind),
            )
            self._json_frames[topic, kind] = schema_id.to_bytes(5)
        return self._json_frames[topic, kind] + plain

    def write_avro(self, topic: str, message: BaseModel) -> bytes:
        kind = type(message)
        subject = _subject(topic, kind, f"{NAMESPACE}.{kind.__name__}")
        if (topic, kind) not in self._avro:
            schema_id, schema = self._registry.register(
                subject, Schema(json.dumps(avro_schema(kind)), "AVRO"), partial(_is_our_avro, kind)
            )
            parsed: Any = parse_schema(json.loads(str(schema.schema_str)))
            lacking = kind.model_fields.keys() - {field["name"] for field in parsed["fields"]}
            essential = [name for name in _ESSENTIAL if name in lacking]
            self._avro[topic, kind] = (schema_id.to_bytes(5), parsed, essential)
        frame, parsed, essential = self._avro[topic, kind]
        for name in essential:
            if getattr(message, name) != kind.model_fields[name].default:
                raise BrokerError(
                    f"the Avro schema of the subject {subject!r} has no field {name}, and Schema "
                    "Registry refuses our newer one. Allow a new version there, and start again"
                )
        output = io.BytesIO()
        schemaless_writer(output, parsed, avro_record(message))
        return frame + output.getvalue()
