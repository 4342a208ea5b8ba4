"""Read Protobuf from the registry's schemas, with no generated classes."""

import io
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import attrgetter
from typing import Any

from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf import json_format, message_factory

from rcps_ops.io.serialization.documents import Selection, as_json, too_deep
from rcps_ops.io.serialization.protobuf_schemas import load_file
from rcps_ops.messages.decoding import MAX_NESTING

_WITH_A_JSON_FORM = ("timestamp", "duration", "struct", "field_mask")
_ANY_FRAME = bytes(5)

_Convert = Callable[[Any], Any]


def _value_converter(field: Any, selection: Selection, depth: int) -> _Convert | None:
    """None if the field's values need no conversion."""
    if field.enum_type:
        names = {number: each.name for number, each in field.enum_type.values_by_number.items()}
        return lambda number: names.get(number, number)
    if field.message_type:
        # A message can contain itself, so its converter is built at its first use.
        converter = cache(lambda: _message_converter(field.message_type, selection, depth + 1))
        return lambda message: converter()(message)
    return (lambda data: b64encode(data).decode()) if field.type == field.TYPE_BYTES else None


def _field_reader(field: Any, selection: Selection, depth: int) -> _Convert:
    name, get = field.name, attrgetter(field.name)
    if field.message_type and field.message_type.GetOptions().map_entry:
        entry = field.message_type.fields_by_name["value"]
        each = _value_converter(entry, None, depth + 1) or (lambda value: value)
        # A map has no order, and a replay must see the same one.
        return lambda message: {
            key if type(key) is str else as_json(key).decode(): each(get(message)[key])
            for key in sorted(get(message))
        }
    if not field.has_presence and field.default_value == []:  # a repeated field
        item = _value_converter(field, None, depth + 1)
        return lambda message: list(map(item, get(message)) if item else get(message))
    convert = _value_converter(field, selection, depth)
    read: _Convert = (lambda message: convert(get(message))) if convert else get
    if field.has_presence:
        return lambda message: read(message) if message.HasField(name) else None
    return read


def _message_converter(descriptor: Any, selection: Selection, depth: int) -> _Convert:
    """Unlike Protobuf's own JSON, the document keeps a score of 0 and every bit of a float."""
    if depth > MAX_NESTING:
        raise too_deep()
    home = descriptor.file.name.removeprefix("google/protobuf/").removesuffix(".proto")
    is_well_known = descriptor.file.package == "google.protobuf"
    if is_well_known and home == "wrappers":
        return _field_reader(descriptor.fields_by_name["value"], None, depth)
    readers = [
        (field.name, _field_reader(field, selection and selection[field.name], depth))
        for field in descriptor.fields
        if selection is None or field.name in selection
    ]

    def convert(message: Any) -> Any:
        return {name: read(message) for name, read in readers}

    def convert_well_known(message: Any) -> Any:
        with suppress(ValueError, json_format.Error):  # such as a year beyond 9999
            return json_format.MessageToDict(message)
        return convert(message)

    return convert_well_known if is_well_known and home in _WITH_A_JSON_FORM else convert


class ProtobufReader:
    """Turns the bodies of one schema's records into documents.

    A body starts with the indexes that say which of the schema's messages it is.
    """

    def __init__(self, schema: Schema, references: dict[str, str], selection: Selection) -> None:
        self._pool, self._file = load_file(str(schema.schema_str), references)
        self._selection = selection
        self._messages: dict[tuple[int, ...], tuple[Any, _Convert]] = {}

    def _message(self, indexes: tuple[int, ...]) -> tuple[Any, _Convert]:
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        parse = message_factory.GetMessageClass(descriptor).FromString
        return parse, _message_converter(descriptor, self._selection, 1)

    def __call__(self, body: bytes) -> Any:
        indexes: tuple[int, ...]
        if body[:1] == b"\0":  # The first message is abbreviated so.
            indexes, body = (0,), body[1:]
        else:
            frame = SchemaId("PROTOBUF")
            body = frame.from_bytes(io.BytesIO(_ANY_FRAME + body)).read()
            indexes = tuple(frame.message_indexes or ())
        if indexes not in self._messages:
            self._messages[indexes] = self._message(indexes)
        parse, convert = self._messages[indexes]
        return convert(parse(body))
