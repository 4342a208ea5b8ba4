"""Read Protobuf from the registry's schemas, with no generated classes."""

import io
from base64 import b64encode
from contextlib import suppress
from itertools import compress, repeat
from operator import attrgetter
from typing import Any

from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf import json_format

from rcps_ops.io.serialization.documents import (
    ColumnarDocuments,
    Documents,
    Selection,
    as_json,
    share_prefix,
    too_deep,
)
from rcps_ops.io.serialization.protobuf_schemas import batch_parser, load_file
from rcps_ops.messages.decoding import MAX_NESTING

_WITH_A_JSON_FORM = ("timestamp", "duration", "struct", "field_mask")
_ANY_FRAME = bytes(5)


def _values(field: Any, values: list[Any], selection: Selection, depth: int) -> Documents:
    if field.message_type:
        return _documents(field.message_type, values, selection, depth + 1)
    if field.enum_type:
        known = field.enum_type.values_by_number
        return [known[number].name if number in known else number for number in values]
    if field.type == field.TYPE_BYTES:
        return [b64encode(data).decode() for data in values]
    return values


def _map(field: Any, entries: Any, depth: int) -> dict[str, Any]:
    keys = sorted(entries)  # A map has no order, and a replay must see the same one.
    entry = field.message_type.fields_by_name["value"]
    values = _values(entry, [entries[key] for key in keys], None, depth + 1)
    names = [key if type(key) is str else as_json(key).decode() for key in keys]
    return dict(zip(names, values, strict=True))


def _column(field: Any, messages: list[Any], selection: Selection, depth: int) -> Documents:
    """One field of each message."""
    values = list(map(attrgetter(field.name), messages))
    if field.has_presence:
        is_set = list(map(type(messages[0]).HasField, messages, repeat(field.name)))
        if all(is_set):
            return _values(field, values, selection, depth)
        found = iter(_values(field, list(compress(values, is_set)), selection, depth))
        return [next(found) if each else None for each in is_set]
    if isinstance(values[0], int | float | str | bytes):
        return _values(field, values, selection, depth)
    if field.message_type and field.message_type.GetOptions().map_entry:
        return [_map(field, entries, depth) for entries in values]
    return [list(_values(field, list(items), None, depth + 1)) for items in values]


def _documents(descriptor: Any, messages: list[Any], selection: Selection, depth: int) -> Documents:
    """Unlike Protobuf's own JSON, a document keeps a score of 0 and every bit of a float."""
    if not messages:
        return []
    if depth > MAX_NESTING:
        raise too_deep()
    if descriptor.file.package == "google.protobuf":
        home = descriptor.file.name.removeprefix("google/protobuf/").removesuffix(".proto")
        if home == "wrappers":
            return _column(descriptor.fields_by_name["value"], messages, None, depth)
        if home in _WITH_A_JSON_FORM:
            if len(messages) > 1:
                return [
                    one for each in messages for one in _documents(descriptor, [each], None, depth)
                ]
            with suppress(ValueError, json_format.Error):  # such as a year beyond 9999
                return [json_format.MessageToDict(messages[0])]
    columns = {
        field.name: _column(field, messages, selection and selection[field.name], depth)
        for field in descriptor.fields
        if selection is None or field.name in selection
    }
    return ColumnarDocuments(columns, len(messages))


class ProtobufReader:
    """Turns the bodies of one schema's records into documents, a field at a time.

    A body starts with the indexes that say which of the schema's messages it is.
    """

    def __init__(self, schema: Schema, references: dict[str, str], selection: Selection) -> None:
        self._pool, self._file = load_file(str(schema.schema_str), references)
        self._selection = selection
        self._parsers: dict[str, Any] = {}

    def _batch_parser(self, indexes: list[int]) -> Any:
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        name = ".".join(filter(None, names))
        if name not in self._parsers:
            self._parsers[name] = batch_parser(self._pool.FindMessageTypeByName(name))
        return self._parsers[name]

    def __call__(self, bodies: list[bytes]) -> Documents:
        frame = SchemaId("PROTOBUF")
        start = frame.from_bytes(io.BytesIO(_ANY_FRAME + bodies[0])).tell() - len(_ANY_FRAME)
        if not share_prefix(bodies, indexes := bodies[0][:start]):
            return [each for body in bodies for each in self([body])]
        parse = self._batch_parser(frame.message_indexes or [])
        messages = parse(list(map(bytes.removeprefix, bodies, repeat(indexes))))
        return _documents(messages[0].DESCRIPTOR, messages, self._selection, 1)
