"""Our messages in Avro. Run this module with a directory to write the schemas there.

Avro has no type for any value, so `payload` and `label` travel as JSON text.
"""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_json

from rcps_ops.messages.schemas import MESSAGES

NAMESPACE = "rcps_ops"
JSON_FIELDS = ("payload", "label")

_PRIMITIVES = {"integer": "long", "number": "double"}


def _avro_type(shape: dict[str, Any]) -> Any:
    if "anyOf" in shape:
        return sorted(map(_avro_type, shape["anyOf"]), key=lambda branch: branch != "null")
    if shape.get("format") == "date-time":
        return {"type": "long", "logicalType": "timestamp-micros"}
    if shape["type"] == "array":
        return {"type": "array", "items": _avro_type(shape["items"])}
    if shape["type"] == "object":
        return {"type": "map", "values": _avro_type(shape["additionalProperties"])}
    return _PRIMITIVES.get(shape["type"], shape["type"])


def _avro_field(name: str, shape: dict[str, Any]) -> dict[str, Any]:
    is_json = name in JSON_FIELDS
    field = {"name": name, "type": ["null", "string"] if is_json else _avro_type(shape)}
    if "default" in shape:
        field["default"] = shape["default"]
    notes = [shape.get("description"), "As JSON text." if is_json else None]
    if "enum" in shape:  # an Avro enum would break old readers when it grows
        notes.append(f"One of {', '.join(shape['enum'])}.")
    return field | ({"doc": " ".join(filter(None, notes))} if any(notes) else {})


def avro_schema(message: type[BaseModel]) -> dict[str, Any]:
    shape = message.model_json_schema(mode="serialization")
    return {
        "type": "record",
        "name": message.__name__,
        "namespace": NAMESPACE,
        "doc": shape["description"],
        "fields": [_avro_field(*field) for field in shape["properties"].items()],
    }


def avro_record(message: BaseModel) -> dict[str, Any]:
    return {
        name: to_json(value, inf_nan_mode="null").decode()
        if name in JSON_FIELDS and value is not None
        else value
        for name, value in message.model_dump().items()
    }


if __name__ == "__main__":
    for name, message in MESSAGES.items():
        text = json.dumps(avro_schema(message), indent=2, ensure_ascii=False)
        Path(sys.argv[1], f"{name}.avsc").write_text(text + "\n", "utf-8")
