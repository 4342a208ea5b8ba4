"""Records in Schema Registry's framing.

A frame names the record's schema. It is a zero byte and a 4-byte id, or a byte of 1 and a 16-byte
GUID, and it stands before the body or in a header.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from operator import itemgetter
from typing import Any, Literal
from uuid import UUID

from confluent_kafka import Message
from confluent_kafka.schema_registry import RuleKind, RuleMode, Schema
from pydantic import SecretStr

from rcps_ops.errors import BrokerError
from rcps_ops.io.serialization.avro_reader import AvroReader
from rcps_ops.io.serialization.documents import (
    Documents,
    Selection,
    UnreadableError,
    json_decoder,
    share_prefix,
    too_deep,
)
from rcps_ops.io.serialization.headers import headers_of
from rcps_ops.io.serialization.protobuf_reader import ProtobufReader
from rcps_ops.io.serialization.registry import Registry
from rcps_ops.io.serialization.registry_writer import RegistryWriter
from rcps_ops.messages.decoding import decode_all
from rcps_ops.messages.fields import Unusable

Part = Literal["key", "value"]
_BodyReader = Callable[[list[bytes]], Documents]

_ID_FRAME = 5  # bytes
_FRAME_LENGTHS = {b"\0": _ID_FRAME, b"\1": 17}


def _unusable(error: Exception, part: Part) -> Unusable:
    if isinstance(error, UnreadableError):
        return Unusable(str(error))
    if isinstance(error, RecursionError):
        return Unusable(str(too_deep()))
    cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
    return Unusable(f"the {part} cannot be read with its schema ({cause})")


def _refuse_transforms(schema: Schema, schema_id: int | str) -> None:
    """Refuse a schema with a rule that changes what the bytes mean, such as field encryption."""
    rules = schema.rule_set
    if not rules:
        return
    for rule in [*(rules.domain_rules or ()), *(rules.encoding_rules or ())]:
        is_for_readers = rule.mode in (RuleMode.READ, RuleMode.WRITEREAD) and not rule.disabled
        # With the action NONE, the contract lets readers do without the rule.
        is_optional = (rule.on_failure or "").split(",")[-1] == "NONE"
        if is_for_readers and rule.kind == RuleKind.TRANSFORM and not is_optional:
            raise UnreadableError(
                f"the schema {schema_id} has the rule {rule.name!r}, and rcps-ops runs no rules: "
                "copy the fields that it needs to a topic without them"
            )


def _read_or_refuse(read: _BodyReader, part: Part, bodies: list[bytes]) -> Documents:
    try:
        return read(bodies)
    except Exception as error:  # Decoders raise all sorts for bytes that do not fit.
        if len(bodies) == 1:
            return [_unusable(error, part)]
    return [each for body in bodies for each in _read_or_refuse(read, part, [body])]


class FramedReader:
    """Turns the keys or values of one topic's records into documents, a schema at a time."""

    def __init__(
        self, registry: Registry, part: Part, selection: Selection, max_bytes: int
    ) -> None:
        self._registry = registry
        self._part = part
        self._selection = selection
        self._max_bytes = max_bytes
        self._header = f"__{part}_schema_id"
        self._decode_json = json_decoder(selection)
        self._readers: dict[tuple[str | None, bytes], _BodyReader] = {}

    def _split(self, data: bytes, headers: Any) -> tuple[bytes, bytes]:
        """The frame and the body. Protobuf's message indexes count as the start of the body."""
        header = dict(headers or ()).get(self._header)
        if header:
            data = header + data
        length = _FRAME_LENGTHS.get(data[:1], 0)
        if len(data) <= length and not header:
            length = 0
        return data[:length], data[length:]

    def framed(self, records: Sequence[Message]) -> dict[int, Any]:
        """The documents of the records that have a frame, by the record's index."""
        groups: dict[bytes, dict[int, bytes]] = {}
        headers = headers_of(records)
        for index, record in enumerate(records):
            data = (record.key() if self._part == "key" else record.value()) or b""
            frame, body = self._split(data, headers[index])
            if frame:
                groups.setdefault(frame, {})[index] = body
        documents: dict[int, Any] = {}
        for frame, bodies in groups.items():
            read = self._read(records[0].topic(), frame, list(bodies.values()))
            documents.update(zip(bodies, read, strict=True))
        return documents

    def _with_one_frame(self, records: Sequence[Message]) -> tuple[bytes, list[bytes]] | None:
        """The frame and the bodies, if all values start with the same schema id, as is usual."""
        values: list[Any] = list(map(Message.value, records))
        frame = values[0][:_ID_FRAME]
        headers = chain.from_iterable(filter(None, headers_of(records)))
        if frame[:1] != b"\0" or len(frame) < _ID_FRAME or not share_prefix(values, frame):
            return None
        bodies = list(map(bytes.removeprefix, values, repeat(frame)))
        is_usual = all(bodies) and self._header not in map(itemgetter(0), headers)
        return (frame, bodies) if is_usual else None

    def json_bodies(self, records: Sequence[Message]) -> list[bytes] | None:
        """The bodies, if all values have one frame, which is known to name a JSON Schema."""
        key = records[0].topic(), (records[0].value() or b"")[:_ID_FRAME]
        if self._readers.get(key) != self._read_json:
            return None
        framed = self._with_one_frame(records)
        return framed[1] if framed else None

    def values(self, records: Sequence[Message]) -> Documents:
        """A document for each record. Plain JSON is read too."""
        framed = self._with_one_frame(records)
        if framed:
            return self._read(records[0].topic(), *framed)
        values: list[Any] = list(map(Message.value, records))
        documents = self.framed(records)
        plain = {
            index: value
            for index, value in enumerate(values)
            if index not in documents and value.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        }
        documents.update(zip(plain, self._read_json(list(plain.values())), strict=True))
        unframed = Unusable(
            "the message lacks Schema Registry's framing, which this topic's format expects"
        )
        return [documents.get(index, unframed) for index in range(len(records))]

    def _read_json(self, bodies: list[bytes]) -> list[Any]:
        # Validating would fetch any URL that a schema names. Our own fields are checked later.
        return decode_all(self._decode_json, bodies, self._max_bytes)

    def _read(self, topic: str | None, frame: bytes, bodies: list[bytes]) -> Documents:
        size = max(map(len, bodies)) + len(frame)
        if size > self._max_bytes:
            if len(bodies) > 1:
                return [each for body in bodies for each in self._read(topic, frame, [body])]
            limit = f"limits.max_message_bytes ({self._max_bytes})"
            return [Unusable(f"the message has {size} bytes, over {limit}")]
        if (topic, frame) not in self._readers:
            try:
                self._readers[topic, frame] = self._new_reader(topic, frame)
            except BrokerError:
                raise
            except Exception as error:  # The frame names no schema, or one that is not valid.
                return [_unusable(error, self._part)] * len(bodies)
        return self._readers[topic, frame](bodies)

    def _new_reader(self, topic: str | None, frame: bytes) -> _BodyReader:
        schema_id = str(UUID(bytes=frame[1:])) if frame[0] else int.from_bytes(frame)
        schema = self._registry.schema(schema_id, f"{topic}-{self._part}")
        _refuse_transforms(schema, schema_id)
        if schema.schema_type == "JSON":
            return self._read_json
        references = self._registry.references(schema)
        read: _BodyReader
        if schema.schema_type == "PROTOBUF":
            read = ProtobufReader(schema, references, self._selection)
        else:
            read = AvroReader(schema, references, self._selection, self._max_bytes)
        return partial(_read_or_refuse, read, self._part)


class SchemaRegistrySerde:
    """The readers and the writer that share one registry."""

    def __init__(
        self,
        settings: Mapping[str, SecretStr],
        max_bytes: int,
        outage_timeout: float,
        stopping: threading.Event | None,
    ) -> None:
        self._registry = Registry(settings, outage_timeout, stopping)
        self._max_bytes = max_bytes
        self.writer = RegistryWriter(self._registry)
        self.read_framed_keys = FramedReader(self._registry, "key", None, max_bytes).framed
        self._read_whole_values = self.value_reader(None).values

    def value_reader(self, selection: Selection) -> FramedReader:
        return FramedReader(self._registry, "value", selection, self._max_bytes)

    def read_value(self, record: Message) -> Any:
        (document,) = self._read_whole_values([record])
        return document
