"""Between Kafka records and our messages."""

from collections.abc import Sequence
from typing import TypeVar

from confluent_kafka import Message
from pydantic import BaseModel

from rcps_ops.config import Config
from rcps_ops.config.sections import Limits
from rcps_ops.messages import Label, LabelRequest, ThresholdUpdate
from rcps_ops.messages.decoding import Event, decode, decode_events

_Message = TypeVar("_Message", bound=BaseModel)


class Codec:
    """Plain JSON in our own shape. Records passed in have a value: tombstones are gone by now."""

    def __init__(self, limits: Limits) -> None:
        self._max_bytes = limits.max_message_bytes

    def read_events(self, records: Sequence[Message]) -> tuple[list[Event], dict[int, str]]:
        """The accepted events in order, and the reasons for the others by their place."""
        return decode_events(list(map(Message.value, records)), self._max_bytes)  # type: ignore[arg-type]

    def read(self, kind: type[_Message], record: Message) -> _Message | str:
        return decode(kind, record.value() or b"", self._max_bytes)

    def read_label(self, record: Message) -> Label | str:
        """Like the other readers, gives the reason for a record that it refuses."""
        return decode(Label, record.value() or b"", self._max_bytes)

    def read_request(self, record: Message) -> LabelRequest | str:
        return decode(LabelRequest, record.value() or b"", self._max_bytes)

    def read_threshold(self, record: Message) -> ThresholdUpdate | str:
        return decode(ThresholdUpdate, record.value() or b"", self._max_bytes)

    def write(self, topic: str, message: BaseModel) -> bytes:
        return message.model_dump_json().encode()


def make_codec(config: Config) -> Codec:
    """The codec for a configuration's topics."""
    return Codec(config.limits)
