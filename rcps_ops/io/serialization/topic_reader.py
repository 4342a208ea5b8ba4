"""Read the events or labels of a topic that has a mapping or a Schema Registry format."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from confluent_kafka import Message
from pydantic import BaseModel

from rcps_ops.config.formats import TopicFormat
from rcps_ops.config.sections import Limits
from rcps_ops.io.serialization.documents import OUR_MARK, Documents, json_decoder
from rcps_ops.io.serialization.locations import RecordColumns
from rcps_ops.io.serialization.mapping import FieldMapping, row_numbers
from rcps_ops.messages import Label
from rcps_ops.messages.assembly import events_from, labels_from
from rcps_ops.messages.decoding import (
    CONNECT_ENVELOPE,
    DecodedEvents,
    decode_all,
    is_connect_envelope,
    label_from_document,
    parse,
    try_clean,
)

if TYPE_CHECKING:
    from rcps_ops.io.serialization.registry_serde import SchemaRegistrySerde


class TopicReader:
    """Decodes records to documents, maps these to columns, and reads the columns as messages."""

    def __init__(
        self,
        kind: type[BaseModel],
        topic: TopicFormat,
        serde: "SchemaRegistrySerde | None",
        limits: Limits,
    ) -> None:
        self._limits = limits
        self._serde = serde
        self._max_bytes = limits.max_message_bytes
        self._mapping = FieldMapping(kind, topic, self._max_bytes)
        self._read_framed_keys = serde.read_framed_keys if serde else None
        self._framed = serde.value_reader(self._mapping.selection) if serde else None
        self._decode_json = partial(decode_all, json_decoder(self._mapping.selection))

    def _columns(self, records: Sequence[Message]) -> RecordColumns:
        documents: Documents
        if self._framed:
            documents = self._framed.values(records)
        else:
            values: list[Any] = list(map(Message.value, records))
            documents = self._decode_json(values, self._max_bytes)
        return RecordColumns(records, documents, self._read_framed_keys, self._limits)

    def _explained(self, record: Message, reason: str) -> str:
        value = record.value() or b""
        may_be_wrapped = "nothing at value" in reason and "at value.payload" not in reason
        if may_be_wrapped and is_connect_envelope(parse(value, self._max_bytes)):
            return f"{reason}, since {CONNECT_ENVELOPE}"
        return reason

    def _read_clean(self, records: Sequence[Message]) -> DecodedEvents | None:
        decode_clean = self._mapping.decode_clean
        if not decode_clean:
            return None
        if not self._framed:
            values: list[Any] = list(map(Message.value, records))
            return try_clean(decode_clean, values, self._max_bytes)
        bodies = self._framed.json_bodies(records)
        if not bodies:
            return None
        frame_bytes = len(records[0]) - len(bodies[0])
        return try_clean(decode_clean, bodies, self._max_bytes - frame_bytes)

    def read_events(self, records: Sequence[Message]) -> DecodedEvents:
        clean = self._read_clean(records)
        if clean:
            return clean
        columns = self._columns(records)
        indices, reasons = self._mapping.select(columns)
        fields = self._mapping.columns(columns, indices)
        results, is_usable = events_from(fields, shares_values=self._mapping.splits_records)
        events: list[Any] = results
        if not is_usable:
            indices = list(range(len(records))) if indices is None else indices
            faults: dict[int, list[str]] = {}
            for index, row, result in zip(indices, row_numbers(indices), results, strict=True):
                if isinstance(result, str):
                    prefix = f"row {row}: " if self._mapping.splits_records else ""
                    faults.setdefault(index, []).append(prefix + result)
            reasons |= {index: one_reason(each) for index, each in faults.items()}
            indices = [
                at for at, each in zip(indices, results, strict=True) if type(each) is not str
            ]
            events = [each for each in results if type(each) is not str]
        reasons = {at: self._explained(records[at], reasons[at]) for at in sorted(reasons)}
        return DecodedEvents(events, indices, reasons, is_usable, is_plain=False)

    def read_labels(self, record: Message) -> list[Label | str]:
        columns = self._columns([record])
        (document,) = columns.column(("value",))
        if type(document) is dict and OUR_MARK.items() <= document.items():
            return [label_from_document(document)]
        indices, reasons = self._mapping.select(columns)
        fields = self._mapping.columns(columns, indices)
        results = labels_from(fields)
        faults = [
            f"row {row}: {result}" if self._mapping.splits_records else result
            for row, result in enumerate(results)
            if isinstance(result, str)
        ] or list(reasons.values())
        labels: list[Label | str] = [each for each in results if isinstance(each, Label)]
        return [*labels, self._explained(record, one_reason(faults))] if faults else labels

    def warnings(self, records: Sequence[Message]) -> Iterator[str]:
        yield from self._mapping.unread_rows(self._columns(records))
        # The next check needs a field that the mapping does not select, so decode whole records.
        documents = [
            self._serde.read_value(record)
            if self._serde
            else parse(record.value() or b"", self._max_bytes)
            for record in records
        ]
        whole = RecordColumns(records, documents, self._read_framed_keys, self._limits)
        yield from self._mapping.confidences(whole)


def one_reason(reasons: list[str]) -> str:
    """Sum up the reasons for a record's refused rows, since a record gets one dead letter."""
    more = len(reasons) - 1
    return f"{reasons[0]} (and {more} more of its rows)" if more else reasons[0]
