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
    UnreadableError,
    as_json,
    share_prefix,
    too_deep,
)
from rcps_ops.io.serialization.protobuf_schemas import batch_parser, load_file
from rcps_ops.messages.decoding import MAX_NESTING

_WITH_A_JSON_FORM = ("timestamp", "duration", "struct", "field_mask")
_ANY_FRAME = bytes(5)
_FREE_FIELDS = 100_000
_FIELDS_PER_BYTE = 8
_MOST_FIELDS = 8_000_000


class _Converter:
    """Turns the parsed messages of `size` bytes into documents.

    An empty message takes two bytes, but its document has every field, so a small record could
    fill the memory. The fields of repeated messages are therefore counted against a limit.
    """

    def __init__(self, size: int) -> None:
        self._fields_left = min(_FREE_FIELDS + _FIELDS_PER_BYTE * size, _MOST_FIELDS)

    def _values(self, field: Any, values: list[Any], selection: Selection, depth: int) -> Documents:
        if field.message_type:
            return self.documents(field.message_type, values, selection, depth + 1)
        if field.enum_type:
            known = field.enum_type.values_by_number
            return [known[number].name if number in known else number for number in values]
        if field.type == field.TYPE_BYTES:
            return [b64encode(data).decode() for data in values]
        return values

    def _map(self, field: Any, entries: Any, depth: int) -> dict[str, Any]:
        keys = sorted(entries)  # A map has no order, and a replay must see the same one.
        entry = field.message_type.fields_by_name["value"]
        values = self._values(entry, [entries[key] for key in keys], None, depth + 1)
        names = [key if type(key) is str else as_json(key).decode() for key in keys]
        return dict(zip(names, values, strict=True))

    def _column(
        self, field: Any, messages: list[Any], selection: Selection, depth: int
    ) -> Documents:
        """One field of each message."""
        values = list(map(attrgetter(field.name), messages))
        if field.has_presence:
            is_set = list(map(type(messages[0]).HasField, messages, repeat(field.name)))
            if all(is_set):
                return self._values(field, values, selection, depth)
            found = iter(self._values(field, list(compress(values, is_set)), selection, depth))
            return [next(found) if each else None for each in is_set]
        if isinstance(values[0], int | float | str | bytes):
            return self._values(field, values, selection, depth)
        if field.message_type:
            self._fields_left -= sum(map(len, values)) * (len(field.message_type.fields) + 1)
            if self._fields_left < 0:
                raise UnreadableError("the message has too many nested messages for its size")
        if field.message_type and field.message_type.GetOptions().map_entry:
            return [self._map(field, entries, depth) for entries in values]
        return [list(self._values(field, list(items), None, depth + 1)) for items in values]

    def documents(
        self, descriptor: Any, messages: list[Any], selection: Selection, depth: int
    ) -> Documents:
        """One for each message. Unlike Protobuf's JSON, it keeps zeros and every bit of a float."""
        if not messages:
            return []
        if depth > MAX_NESTING:
            raise too_deep()
        if descriptor.file.package == "google.protobuf":
            home = descriptor.file.name.removeprefix("google/protobuf/").removesuffix(".proto")
            if home == "wrappers":
                return self._column(descriptor.fields_by_name["value"], messages, None, depth)
            if home in _WITH_A_JSON_FORM:
                if len(messages) > 1:
                    return [
                        one
                        for each in messages
                        for one in self.documents(descriptor, [each], None, depth)
                    ]
                with suppress(ValueError, json_format.Error):  # such as a year beyond 9999
                    return [json_format.MessageToDict(messages[0])]
        fields = [each for each in descriptor.fields if selection is None or each.name in selection]
        columns = {
            field.name: self._column(field, messages, selection and selection[field.name], depth)
            for field in fields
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
        names = [self._file.package]
        choices = self._file.message_type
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
        indexes = bodies[0][:start]
        if not share_prefix(bodies, indexes):
            return [each for body in bodies for each in self([body])]
        parse = self._batch_parser(frame.message_indexes or [])
        messages = parse(list(map(bytes.removeprefix, bodies, repeat(indexes))))
        converter = _Converter(sum(map(len, bodies)))
        return converter.documents(messages[0].DESCRIPTOR, messages, self._selection, 1)
