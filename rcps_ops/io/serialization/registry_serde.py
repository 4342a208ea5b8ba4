"""Records in Schema Registry's framing, through confluent-kafka's serializers."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

from confluent_kafka import Message
from confluent_kafka.schema_registry import (
    Schema,
    dual_schema_id_deserializer,
    topic_record_subject_name_strategy,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import MessageField, SerializationContext
from pydantic import BaseModel, SecretStr

from rcps_ops.errors import BrokerError
from rcps_ops.io.serialization.avro_reader import AvroReader
from rcps_ops.io.serialization.avro_schemas import avro_record, avro_schema
from rcps_ops.io.serialization.documents import UnreadableError, parse, too_deep
from rcps_ops.io.serialization.protobuf_reader import ProtobufReader
from rcps_ops.io.serialization.registry import Registry
from rcps_ops.messages import Label
from rcps_ops.messages.schemas import json_schema

Part = Literal["key", "value"]
_Reader = Callable[[bytes, SerializationContext], Any]

# The client's default asks each time about "associations", which few registries have.
_BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}
_SHORTEST_FRAME = 6


def _bytes_of(record: Message, part: Part) -> bytes:
    return (record.key() if part == "key" else record.value()) or b""


def _subject_for(kind: type[BaseModel]) -> dict[str, Any]:
    # The subject of the labels topic itself belongs to the team's own producers.
    if kind is Label:
        return {"subject.name.strategy": topic_record_subject_name_strategy}
    return _BY_TOPIC


class SchemaRegistrySerde:
    def __init__(
        self, settings: Mapping[str, SecretStr], max_bytes: int, outage_timeout: float
    ) -> None:
        self._registry, self._max_bytes = Registry(settings, outage_timeout), max_bytes
        self._readers: dict[tuple[object, ...], _Reader] = {}
        self._writers: dict[tuple[str, type[BaseModel]], Callable[..., Any]] = {}

    @staticmethod
    def is_framed(record: Message, part: Part) -> bool:
        data = _bytes_of(record, part)
        if len(data) >= _SHORTEST_FRAME and data[0] in (0, 1):
            return True
        return bool(dict(record.headers() or ()).get(f"__{part}_schema_id"))

    def read(self, record: Message, part: Part) -> Any:
        """As parsed JSON, whichever kind of schema the record names. Plain JSON is read too."""
        data = _bytes_of(record, part)
        if len(data) > self._max_bytes:
            raise UnreadableError(
                f"the message has {len(data)} bytes, "
                f"over limits.max_message_bytes ({self._max_bytes})"
            )
        if not self.is_framed(record, part):
            if data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
                return parse(data, self._max_bytes)
            raise UnreadableError(
                "the message lacks Schema Registry's framing, which this topic's format expects"
            )
        context = SerializationContext(record.topic() or "", MessageField(part), record.headers())
        try:
            return self._reader_for(data, context)(data, context)
        except (BrokerError, UnreadableError):
            raise
        except RecursionError:
            raise too_deep() from None
        except Exception as error:  # decoders raise all sorts for bytes that do not fit
            cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
            raise UnreadableError(f"the {part} cannot be read with its schema ({cause})") from None

    def _reader_for(self, data: bytes, context: SerializationContext) -> _Reader:
        frame = SchemaId("AVRO")  # every kind starts alike
        dual_schema_id_deserializer(data, context, frame)
        subject = topic_subject_name_strategy(context, None)
        if (known := (subject, frame.id, frame.guid)) not in self._readers:
            # Protobuf then comes as a descriptor. The other kinds ignore the format.
            if frame.id is None:
                schema = self._registry.get_schema_by_guid(str(frame.guid), "serialized")
            else:
                schema = self._registry.get_schema(frame.id, subject, "serialized")
            self._readers[known] = self._new_reader(schema)
        return self._readers[known]

    def _new_reader(self, schema: Schema) -> _Reader:
        if schema.schema_str is None:
            raise BrokerError(f"{self._registry.url} does not answer as a Schema Registry does")
        if schema.schema_type == "PROTOBUF":
            return ProtobufReader(self._registry, schema, _BY_TOPIC, self._max_bytes)
        if schema.schema_type != "JSON":
            return AvroReader(self._registry, schema, _BY_TOPIC, self._max_bytes)
        # Validating would fetch any URL that a schema names. Our own fields are checked later.
        reader: _Reader = JSONDeserializer(
            None,
            schema_registry_client=self._registry,
            conf={**_BY_TOPIC, "validate": False},
            json_decode=partial(parse, max_bytes=self._max_bytes),
        )
        return reader

    def write_avro(self, topic: str, message: BaseModel) -> bytes:
        kind = type(message)
        if (topic, kind) not in self._writers:
            schema = json.dumps(avro_schema(kind))
            self._writers[topic, kind] = AvroSerializer(
                self._registry, schema, conf=_subject_for(kind)
            )
        return self._write(topic, kind, avro_record(message))

    def write_json(self, topic: str, kind: type[BaseModel], plain: bytes) -> bytes:
        if (topic, kind) not in self._writers:
            # The bytes go as they are: the payload was measured in this spelling.
            conf = {**_subject_for(kind), "validate": False}
            self._writers[topic, kind] = JSONSerializer(
                json_schema(kind), self._registry, conf=conf, json_encode=bytes
            )
        return self._write(topic, kind, plain)

    def _write(self, topic: str, kind: type[BaseModel], value: Any) -> bytes:
        context = SerializationContext(topic, MessageField.VALUE)
        return bytes(self._writers[topic, kind](value, context))
