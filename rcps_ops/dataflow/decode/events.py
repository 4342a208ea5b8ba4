"""Decode and check events, and group them by model. Every refusal here precedes sampling."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple, cast

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Column, Ints
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.columns import narrowed, paddable_spans, to_batch
from rcps_ops.dataflow.decode.limits import mark_oversized
from rcps_ops.dataflow.decode.model_reader import ModelReader
from rcps_ops.dataflow.decode.optional_columns import OptionalColumns
from rcps_ops.dataflow.decode.records import Records, in_blocks
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, SourceRecord, join
from rcps_ops.io.serialization.topic_reader import one_reason
from rcps_ops.messages import DeadLetter, model_key
from rcps_ops.messages.assembly import Event

_CHUNK_BYTES = 100_000  # of records at a time, so that their decoded form stays in the cache
_EXTRA_CHUNK_RECORDS = 50  # so that large records also share the fixed cost of a chunk
_MOST_CHUNK_BYTES = 2**20  # A decoded record can take 30 times its size.

_Sender = str | tuple[str, str]
"""A model's name, with its version if it has one."""


ACTIVITY_SECONDS = 60.0


class ActiveKey(str):
    """A model key for which this process has seen an event, sent once in ACTIVITY_SECONDS."""


def unconfigured(models: Mapping[str, ModelConfig], name: str, version: str = "") -> str | None:
    """Why messages for this model version cannot be taken, if they cannot."""
    if "@" in name:
        return f"the model name {name!r} has an @: put the version in model_version"
    if find_model(models, name) is None:
        return f"the model {name!r} has no configuration: add a [models] section for it"
    if version.startswith("@"):  # Its key could be that of a named or a segment's threshold.
        return f"the model_version {version!r} starts with an @: remove the @"
    return None


def too_many_models(key: str, limit: int) -> str:
    return f"{key!r} would exceed limits.max_models ({limit}), which counts every version"


class _Chunk(NamedTuple):
    """Records that are decoded together."""

    records: list[Message]
    longest: int
    """The size in bytes of the longest."""


def _chunks(block: Records) -> Iterator[_Chunk]:
    bytes_before = np.append(0, block.sizes.cumsum())
    start = 0
    while start < len(block):
        limits = bytes_before[start] + np.array([_CHUNK_BYTES, _MOST_CHUNK_BYTES])
        usual_end, latest_end = bytes_before.searchsorted(limits, "right") - 1
        end = min(usual_end + _EXTRA_CHUNK_RECORDS, latest_end)
        end = max(end, start + 1)
        yield _Chunk(block[start:end], int(block.sizes[start:end].max()))
        start = end


def _number_senders(events: list[Event], numbers: defaultdict[_Sender, int]) -> Ints:
    senders: list[_Sender] = [
        each.model if each.model_version is None else (each.model, str(each.model_version))
        for each in events
    ]
    if senders[0] == senders[-1] and senders.count(senders[0]) == len(senders):
        return np.full(len(senders), numbers[senders[0]])
    return np.fromiter(map(numbers.__getitem__, senders), np.intp, len(senders))


@dataclass
class _Rows:
    """The events of one call so far. An event's row is its index in `records`."""

    numbers: defaultdict[_Sender, int] = field(
        default_factory=lambda: defaultdict(count().__next__)
    )
    readers: list[ModelReader | str] = field(default_factory=list)
    """By the sender's number: its reader, or why its events are refused."""
    distinct_readers: set[ModelReader | str] = field(default_factory=set)
    records: list[Message] = field(default_factory=list)
    senders: list[Ints] = field(default_factory=list)
    batches: list[EventBatch] = field(default_factory=list)
    optional: OptionalColumns = field(default_factory=OptionalColumns)
    reasons: dict[int, str] = field(default_factory=dict)
    """Why an event is refused, by row."""
    refused: list[tuple[Message, str]] = field(default_factory=list)
    """The records that the codec refused, wholly or in part."""


class EventDecoder:
    """Turns Kafka records into a checked batch for each model, and dead letters for the rest.

    The models that read their events alike are checked together, so that each costs little.
    """

    def __init__(self, models: Mapping[str, ModelConfig], host: OperatorContext) -> None:
        self._models = models
        self._host = host
        self._limits = host.limits
        self._shared: dict[str, ModelReader] = {}
        self._known: dict[_Sender, tuple[str, ModelReader]] = {}
        self._report_activity_at: dict[str, float] = {}

    @cached_property
    def _admitted(self) -> set[str]:
        # This is read on first use, as the published thresholds are final only once the flow runs.
        return set(self._host.published_by_model)

    def __call__(
        self, items: list[Any]
    ) -> Iterator[tuple[str, CheckedEvents] | ActiveKey | DeadLetter]:
        rows = _Rows()
        for block in in_blocks(items):
            for chunk in _chunks(block):
                self._decode(chunk, rows)
        outputs: list[tuple[str, CheckedEvents] | ActiveKey] = []
        ids: Any = ()
        if rows.batches:
            self._host.active_keys.clear()
            batch = join(rows.batches)
            rows.batches.clear()
            ids = batch.ids
            checked = dict(self._check(batch, rows))
            for number, sender in enumerate(rows.numbers):
                if number in checked:
                    outputs += self._admit(sender, *checked[number], rows)
        yield from self._dead_letters(rows, ids)
        yield from outputs

    def _reader_for(self, sender: _Sender) -> ModelReader | str:
        known = self._known.get(sender)
        if known:
            return known[1]
        name, version = (sender, "") if isinstance(sender, str) else sender
        reason = unconfigured(self._models, name, version)
        model = find_model(self._models, name)
        if reason or model is None:
            return str(reason)
        reader = ModelReader(model)
        return self._shared.setdefault(reader.signature, reader)

    def _decode(self, chunk: _Chunk, rows: _Rows) -> None:
        records = chunk.records
        decoded = self._host.codec.decode_events(records)
        rows.refused += [(records[index], reason) for index, reason in decoded.reasons.items()]
        events = decoded.events
        if not events:
            return
        first = len(rows.records)
        senders = _number_senders(events, rows.numbers)
        if decoded.indices is not None:
            records = [records[index] for index in decoded.indices]
        rows.records += records
        rows.senders.append(senders)
        new = list(map(self._reader_for, islice(rows.numbers, len(rows.readers), None)))
        rows.readers += new
        rows.distinct_readers.update(new)
        readers = [each for each in rows.distinct_readers if isinstance(each, ModelReader)]
        if mark_oversized(decoded, chunk.longest, self._limits) or not decoded.is_usable:
            for row, (event, number) in enumerate(
                zip(events, senders.tolist(), strict=True), first
            ):
                reader = rows.readers[number]
                reason = reader.screen(event) if isinstance(reader, ModelReader) else None
                if reason:
                    rows.reasons[row] = reason
        if any(reader.uses_segments for reader in readers):
            rows.optional.add_segments(first, events)
        if any(reader.uses_weights for reader in readers):
            for index, reason in rows.optional.add_weights(first, events).items():
                reader = rows.readers[senders[index]]
                if isinstance(reader, ModelReader) and reader.uses_weights:
                    rows.reasons.setdefault(first + index, reason)
        rows.optional.add_timestamps(first, records)
        rows.optional.add_decisions(first, events)
        choices = {reader.fields for reader in readers} or {("score",)}
        if len(choices) == 1:
            fields = [*choices] * len(events)
        else:
            by_sender = [getattr(reader, "fields", ()) for reader in rows.readers]
            fields = [by_sender[number] for number in senders.tolist()]
        rows.batches.append(to_batch(events, fields))

    def _check(
        self, batch: EventBatch, rows: _Rows
    ) -> Iterator[tuple[int, tuple[EventBatch, Ints]]]:
        """By the sender's number, its valid events and their rows."""
        senders = np.concatenate(rows.senders)
        groups = {reader: number for number, reader in enumerate(dict.fromkeys(rows.readers))}
        group_of_row = np.array([groups[reader] for reader in rows.readers])[senders]
        group_of_row[list(rows.reasons)] = len(groups)  # Refused rows sort last, in no group.
        # Sorting by reader and then by sender makes the rows of each sender one span.
        order = _stable_order(group_of_row * len(rows.readers) + senders)
        ends = np.bincount(group_of_row, minlength=len(groups)).cumsum().tolist()
        for reader, start, end in zip(groups, [0, *ends], ends, strict=False):
            members = order[start:end]
            if isinstance(reader, str):
                rows.reasons |= dict.fromkeys(members.tolist(), reader)
                continue
            is_whole = len(rows.readers) == 1 and not rows.reasons
            group = narrowed(batch if is_whole else batch.take(members))
            # Lists of different lengths are checked model by model, as padding them costs memory.
            is_dense = group.items.dtype != object
            if is_dense:
                group, members = reader.valid(group, members, rows.reasons)
            owners = senders[members]
            starts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
            spans = map(slice, starts, [*starts[1:], None])
            for number, span in zip(owners[starts].tolist(), spans, strict=True):
                theirs = group.take(span), members[span]
                if not is_dense:
                    theirs = _valid_in_spans(reader, *theirs, rows.reasons)
                if len(theirs[1]):
                    yield number, theirs

    def _admit(
        self, sender: _Sender, batch: EventBatch, own: Ints, rows: _Rows
    ) -> Iterator[tuple[str, CheckedEvents] | ActiveKey]:
        if sender not in self._known:
            key = sender if isinstance(sender, str) else model_key(*sender)
            if key not in self._admitted and len(self._admitted) >= self._limits.max_models:
                reason = too_many_models(key, self._limits.max_models)
                rows.reasons |= dict.fromkeys(own.tolist(), reason)
                return
            self._known[sender] = key, cast(ModelReader, rows.readers[rows.numbers[sender]])
            self._admitted.add(key)
        key, reader = self._known[sender]
        now = time.monotonic()
        if now >= self._report_activity_at.get(key, now):
            self._report_activity_at[key] = now + ACTIVITY_SECONDS
            yield ActiveKey(key)
        self._host.active_keys[key] = reader.most_thresholds
        yield key, reader.complete(batch, own, rows.optional, rows.records)

    def _dead_letters(self, rows: _Rows, ids: Column) -> Iterator[DeadLetter]:
        """One dead letter for each refused record, however many of its events are refused."""
        records = rows.records
        faults = defaultdict[int, list[str]](list)
        refused = {}
        for record, reason in rows.refused:
            refused[id(record)] = record
            faults[id(record)].append(reason)
        for row in sorted(rows.reasons):
            record = records[row]
            reason = rows.reasons[row]
            neighbours = records[max(row - 1, 0) : row + 2]
            is_split = sum(each is record for each in neighbours) > 1
            refused[id(record)] = record
            faults[id(record)].append(f"event {ids[row]}: {reason}" if is_split else reason)
        for identity, record in refused.items():
            yield SourceRecord.of(record).refused(
                one_reason(faults[identity]), self._limits.max_payload_bytes
            )


def _valid_in_spans(
    reader: ModelReader, batch: EventBatch, rows: Ints, reasons: dict[int, str]
) -> tuple[EventBatch, Ints]:
    """Call `reader.valid` a span at a time, so that few rows are padded to a very long one."""
    batches = []
    kept = []
    for span in paddable_spans(batch.items):
        valid, valid_rows = reader.valid(narrowed(batch.take(span)), rows[span], reasons)
        batches.append(valid)
        kept.append(valid_rows)
    return join(batches), np.concatenate(kept)


def _stable_order(numbers: Ints) -> Ints:
    # numpy has a radix sort, several times as fast, for integers of up to 16 bits.
    return numbers.astype(np.min_scalar_type(numbers.max())).argsort(kind="stable")
