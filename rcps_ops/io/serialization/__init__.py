"""Between Kafka records and our messages."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

from confluent_kafka import Message
from pydantic import BaseModel
from pydantic_core import to_json

from rcps_ops.config import Config
from rcps_ops.config.formats import Formats, TopicFormat
from rcps_ops.config.sections import Limits
from rcps_ops.errors import ConfigError, import_extra
from rcps_ops.io.serialization.documents import OUR_MARK, UnreadableError, as_json, parse
from rcps_ops.io.serialization.mapping import FieldMapping
from rcps_ops.io.serialization.topic_formats import validate_topic_formats
from rcps_ops.messages import Label, LabelRequest, ScoredEvent, ThresholdUpdate
from rcps_ops.messages.decoding import Event, decode, decode_events

if TYPE_CHECKING:
    from rcps_ops.io.serialization.registry_serde import SchemaRegistrySerde

_Message = TypeVar("_Message", bound=BaseModel)
_PLAIN = TopicFormat()


class Codec:
    """Plain JSON in our own shape, except on the topics that `formats` names.

    Any other record is first rewritten as plain JSON, so that one decoder judges them all. Records
    passed in have a value: tombstones are gone by now. A registry that fails for `patience`
    seconds raises `BrokerError`.
    """

    def __init__(
        self, limits: Limits, formats: Formats | None = None, outage_timeout: float = 0
    ) -> None:
        formats = formats or Formats()
        self._limits, self._max_bytes = limits, limits.max_message_bytes
        self._topics: dict[str | None, TopicFormat] = {
            name: topic for name, topic in formats.topics.items() if topic != _PLAIN
        }
        self._mappings = {
            name: FieldMapping(topic, self._max_bytes) for name, topic in self._topics.items()
        }
        self._framed: SchemaRegistrySerde | None = None
        if any(topic.format != "json" for topic in self._topics.values()):
            if "url" not in formats.registry:
                raise ConfigError(
                    'this format needs Schema Registry: add url = "https://..." to formats.registry'
                )
            module = import_extra("rcps_ops.io.serialization.registry_serde", "avro")
            self._framed = module.SchemaRegistrySerde(
                formats.registry, self._max_bytes, outage_timeout
            )

    def read_events(self, records: Sequence[Message]) -> tuple[list[Event], dict[int, str]]:
        """The accepted events in order, and the reasons for the others by their place."""
        if not self._topics or self._topics.keys().isdisjoint(map(Message.topic, records)):
            return decode_events(list(map(Message.value, records)), self._max_bytes)  # type: ignore[arg-type]
        plain = [self._as_plain(ScoredEvent, record) for record in records]
        reasons = {row: value for row, value in enumerate(plain) if isinstance(value, str)}
        values = {row: value for row, value in enumerate(plain) if isinstance(value, bytes)}
        decoded, faults = decode_events(list(values.values()), self._max_bytes)
        events, rest = [], iter(decoded)
        for place, row in enumerate(values):
            if place in faults:
                reasons[row] = faults[place]
            elif fault := self._size_fault(event := next(rest)):
                reasons[row] = fault
            else:
                events.append(event)
        return events, dict(sorted(reasons.items()))

    def _size_fault(self, event: Event) -> str | None:
        # Intake trusts small records, but a header or a schema's names can add any amount.
        most, classes = self._limits.max_payload_bytes, self._limits.max_classes
        if (size := len(to_json(event.payload))) > most:
            return (
                f"the payload has {size} bytes as JSON, over limits.max_payload_bytes ({most}): "
                "choose fewer fields for it"
            )
        if max(len(event.scores or ()), len(event.features or ())) > classes:
            return f"over {classes} scores or features (limits.max_classes)"
        return None

    def read(self, kind: type[_Message], record: Message) -> _Message | str:
        """Like the other readers, gives the reason for a record that it refuses."""
        plain = self._as_plain(kind, record)
        return plain if isinstance(plain, str) else decode(kind, plain, self._max_bytes)

    def read_label(self, record: Message) -> Label | str:
        return self.read(Label, record)

    def read_request(self, record: Message) -> LabelRequest | str:
        return self.read(LabelRequest, record)

    def read_threshold(self, record: Message) -> ThresholdUpdate | str:
        return self.read(ThresholdUpdate, record)

    def _as_plain(self, kind: type[BaseModel], record: Message) -> bytes | str:
        value = record.value() or b""
        if (topic := self._topics.get(record.topic())) is None:
            return value
        framed = None if topic.format == "json" else self._framed
        try:
            document = framed.read(record, "value") if framed else parse(value, self._max_bytes)
            if kind in (ScoredEvent, Label):
                document = self._mappings[record.topic()].apply(kind, document, record, framed)
        except UnreadableError as error:
            return str(error)
        return as_json(document)

    def write(self, topic: str, message: BaseModel) -> bytes:
        """One of the five messages, always in our own shape."""
        settings = self._topics.get(topic, _PLAIN)
        if self._framed and settings.format == "avro":
            return self._framed.write_avro(topic, message)
        plain = message.model_dump_json(exclude_none=isinstance(message, ScoredEvent)).encode()
        if settings is _PLAIN:
            return plain
        if isinstance(message, Label) and settings.is_mapped:
            plain = plain[:-1] + b"," + as_json(OUR_MARK)[1:]
        if self._framed and settings.format == "json-schema":
            return self._framed.write_json(topic, type(message), plain)
        return plain


def make_codec(config: Config) -> Codec:
    """The codec for a configuration's topics."""
    validate_topic_formats(config)
    return Codec(config.limits, config.formats, config.service.outage_timeout)
