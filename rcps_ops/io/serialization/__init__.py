"""Between Kafka records and our messages."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, TypeVar

from confluent_kafka import Message
from pydantic import BaseModel

from rcps_ops.config import Config
from rcps_ops.config.formats import Formats, TopicFormat
from rcps_ops.config.sections import Limits
from rcps_ops.errors import ConfigError, import_extra
from rcps_ops.io.serialization.documents import OUR_MARK, as_json
from rcps_ops.io.serialization.topic_formats import validate_topic_formats
from rcps_ops.io.serialization.topic_reader import TopicReader
from rcps_ops.messages import Label, LabelRequest, ScoredEvent, ThresholdUpdate
from rcps_ops.messages.decoding import DecodedEvents, decode, decode_events
from rcps_ops.messages.fields import Unusable

if TYPE_CHECKING:
    from rcps_ops.io.serialization.registry_serde import SchemaRegistrySerde

_Message = TypeVar("_Message", bound=BaseModel)
_PLAIN = TopicFormat()


class Codec:
    """Reads and writes plain JSON in our own shape, except on the topics that `formats` names.

    Records passed in must have a value. A reader gives the reason for a record that it refuses.
    It raises `BrokerError` if Schema Registry fails for `outage_timeout` seconds, or is still
    needed once `stopping` is set.
    """

    def __init__(
        self,
        limits: Limits,
        formats: Formats | None = None,
        outage_timeout: float = 0,
        stopping: threading.Event | None = None,
    ) -> None:
        formats = formats or Formats()
        self._limits = limits
        self._max_bytes = limits.max_message_bytes
        self._topics: dict[str | None, TopicFormat] = {
            name: topic for name, topic in formats.topics.items() if topic != _PLAIN
        }
        self._readers: dict[tuple[type[BaseModel], str | None], TopicReader] = {}
        self._serde: SchemaRegistrySerde | None = None
        if any(topic.format != "json" for topic in self._topics.values()):
            if "url" not in formats.registry:
                raise ConfigError(
                    'this format needs Schema Registry: add url = "https://..." to formats.registry'
                )
            module = import_extra("rcps_ops.io.serialization.registry_serde", "avro")
            self._serde = module.SchemaRegistrySerde(
                formats.registry, self._max_bytes, outage_timeout, stopping
            )

    def _serde_of(self, topic: str | None) -> "SchemaRegistrySerde | None":
        return None if self._topics.get(topic, _PLAIN).format == "json" else self._serde

    def _reader(self, kind: type[BaseModel], topic: str | None) -> TopicReader | None:
        if topic in self._topics and (kind, topic) not in self._readers:
            self._readers[kind, topic] = TopicReader(
                kind, self._topics[topic], self._serde_of(topic), self._limits
            )
        return self._readers.get((kind, topic))

    def decode_events(self, records: Sequence[Message]) -> DecodedEvents:
        """The events in order. A mapping may skip a record, or split it into several events."""
        if not self._topics or len(set(map(Message.topic, records))) == 1:
            return self._decode_one_topic(records)
        reasons: dict[int, str] = {}
        events = []
        indices = []
        is_usable = True
        start = 0
        for _, group in groupby(records, Message.topic):
            run = list(group)
            part = self._decode_one_topic(run)
            events += part.events
            own = range(len(run)) if part.indices is None else part.indices
            indices += [start + index for index in own]
            reasons |= {start + index: reason for index, reason in part.reasons.items()}
            is_usable &= part.is_usable
            start += len(run)
        return DecodedEvents(events, indices, reasons, is_usable, is_plain=False)

    def _decode_one_topic(self, records: Sequence[Message]) -> DecodedEvents:
        reader = self._reader(ScoredEvent, records[0].topic()) if records else None
        if reader:
            return reader.read_events(records)
        values: list[Any] = list(map(Message.value, records))
        return decode_events(values, self._max_bytes)

    def mapping_warnings(self, topic: str, records: Sequence[Message]) -> Iterator[str]:
        """What the mapping of an events topic seems to leave unread in these records."""
        reader = self._reader(ScoredEvent, topic)
        if reader:
            yield from reader.warnings(records)

    def read_labels(self, record: Message) -> list[Label | str]:
        """A record's labels, then the reason if any is refused. A skipped record gives nothing."""
        reader = self._reader(Label, record.topic())
        if reader:
            return reader.read_labels(record)
        return [decode(Label, record.value() or b"", self._max_bytes)]

    def read_request(self, record: Message) -> LabelRequest | str:
        return self.read(LabelRequest, record)

    def read_threshold(self, record: Message) -> ThresholdUpdate | str:
        return self.read(ThresholdUpdate, record)

    def read(self, kind: type[_Message], record: Message) -> _Message | str:
        """One message of a topic that has no mapping, in that topic's format."""
        serde = self._serde_of(record.topic())
        if not serde:
            return decode(kind, record.value() or b"", self._max_bytes)
        document = serde.read_value(record)
        if isinstance(document, Unusable):
            return document.reason
        return decode(kind, as_json(document), self._max_bytes)

    def write(self, topic: str, message: BaseModel) -> bytes:
        """Encode a message in the topic's format. It has our own shape, whatever the mapping."""
        settings = self._topics.get(topic, _PLAIN)
        if self._serde and settings.format == "avro":
            return self._serde.writer.write_avro(topic, message)
        plain = message.model_dump_json(exclude_none=isinstance(message, ScoredEvent)).encode()
        if settings is _PLAIN:
            return plain
        if isinstance(message, Label) and settings.is_mapped:
            plain = plain[:-1] + b"," + as_json(OUR_MARK)[1:]
        if self._serde and settings.format == "json-schema":
            return self._serde.writer.write_json(topic, type(message), plain)
        return plain


def make_codec(config: Config, stopping: threading.Event | None = None) -> Codec:
    """The codec for a configuration's topics. Setting `stopping` ends a wait for the registry."""
    validate_topic_formats(config)
    return Codec(config.limits, config.formats, config.service.outage_timeout, stopping)


def codec_for(
    topic: str, format: str, registry: Mapping[str, Any] | None, outage_timeout: float
) -> Codec:
    """The codec for the one topic of a publisher or a subscriber, from its arguments."""
    if format not in ("json", "avro", "json-schema"):
        raise ConfigError(f'format must be "json", "avro" or "json-schema", not {format!r}')
    if (format != "json") != bool(registry) or (registry and "url" not in registry):
        raise ConfigError('registry={"url": ...} goes with the formats "avro" and "json-schema"')
    formats = {"registry": registry or {}, "topics": {topic: {"format": format}}}
    return Codec(Limits(), Formats.model_validate(formats), outage_timeout)
