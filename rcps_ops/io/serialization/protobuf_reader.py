"""Read Protobuf from the registry's descriptors, with no generated classes."""

import base64
from contextlib import suppress
from typing import Any

from confluent_kafka.schema_registry import Schema, dual_schema_id_deserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError

from rcps_ops.errors import BrokerError
from rcps_ops.io.serialization.documents import as_json, parse
from rcps_ops.io.serialization.registry import Registry

_WITH_A_JSON_FORM = ("timestamp", "duration", "struct", "field_mask")


def _file(name: str, text: str) -> Any:
    try:
        file = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        # No record could be read, and none is at fault.
        raise BrokerError(
            "this Schema Registry gives Protobuf schemas only as .proto text. "
            "rcps-ops needs one that answers format=serialized with a descriptor"
        ) from None
    file.name = name
    return file


def _value(field: Any, value: Any) -> Any:
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return _document(value) if field.message_type else value


def _document(message: Any) -> Any:
    """Unlike Protobuf's own JSON, it keeps a score of 0 and every bit of a float."""
    home = message.DESCRIPTOR.file.name.removeprefix("google/protobuf/").removesuffix(".proto")
    if message.DESCRIPTOR.file.package == "google.protobuf":
        if home == "wrappers":
            return message.value
        if home in _WITH_A_JSON_FORM:
            with suppress(ValueError, json_format.Error):  # such as a year beyond 9999
                return json_format.MessageToDict(message)
    document: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            entry = field.message_type.fields_by_name["value"]
            # A map has no order, and a replay must see the same one.
            document[field.name] = {key: _value(entry, value[key]) for key in sorted(value)}
        elif field.has_presence:
            document[field.name] = _value(field, value) if message.HasField(field.name) else None
        elif isinstance(value, int | float | str | bytes):
            document[field.name] = _value(field, value)
        else:
            document[field.name] = [_value(field, item) for item in value]
    return document


class ProtobufReader:
    def __init__(
        self, registry: Registry, schema: Schema, conf: dict[str, Any], max_bytes: int
    ) -> None:
        self._conf, self._max_bytes = conf, max_bytes
        self._texts = dict(registry.references(schema, "serialized"))
        self._pool, self._added = descriptor_pool.DescriptorPool(), set[str]()
        self._file = _file("rcps-ops/message.proto", str(schema.schema_str))
        self._add(self._file)
        self._deserializers: dict[tuple[int, ...], ProtobufDeserializer] = {}

    def _add(self, file: Any) -> None:
        self._added.add(file.name)
        for name in file.dependency:
            if name in self._added:
                continue
            if name in self._texts:
                self._add(_file(name, self._texts[name]))
            else:  # producers leave out the well-known files, which confluent-kafka has loaded
                known = descriptor_pool.Default().FindFileByName(name).serialized_pb
                self._add(FileDescriptorProto.FromString(known))
        self._pool.Add(file)

    def _message_class(self, indexes: tuple[int, ...]) -> Any:
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return message_factory.GetMessageClass(descriptor)

    def __call__(self, data: bytes, context: SerializationContext) -> Any:
        frame = SchemaId("PROTOBUF")
        dual_schema_id_deserializer(data, context, frame)
        if (indexes := tuple(frame.message_indexes or ())) not in self._deserializers:
            kind = self._message_class(indexes)
            self._deserializers[indexes] = ProtobufDeserializer(kind, self._conf)
        message = self._deserializers[indexes](data, context)
        return parse(as_json(_document(message)), self._max_bytes)
