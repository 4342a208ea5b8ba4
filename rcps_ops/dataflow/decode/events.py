"""Decode and check events, and sort them by model. All refusals here precede any coin."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
from confluent_kafka import Message
from pydantic_core import to_json

from rcps_ops._util.arrays import Ints
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.risks.base import Risk
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.controller.inputs import CheckedEvents, EventBatch, SourceRecord
from rcps_ops.dataflow.decode.columns import (
    Fields,
    as_column,
    join,
    segment_column,
    served_threshold_columns,
    timestamp_column,
    to_batch,
)
from rcps_ops.dataflow.decode.records import in_blocks
from rcps_ops.errors import InvalidRowsError
from rcps_ops.messages import DeadLetter, model_key
from rcps_ops.messages.decoding import Event

_MOST_GROWTH = 8  # of a payload, from any wire format's bytes to JSON as we write it
_CHUNK_BYTES = 100_000  # of records at a time, so that their decoded form stays in the cache

_Sender = tuple[str, str | None]
"""A model and its version."""


class NewKey(str):
    """This process has seen its first event for a key."""


def unconfigured(models: Mapping[str, ModelConfig], name: str) -> str | None:
    """Why messages for this model cannot be taken, if they cannot."""
    if "@" in name:
        return f"the model name {name!r} has an @: put the version in model_version"
    if find_model(models, name) is None:
        return f"the model {name!r} has no configuration: add a [models] section for it"
    return None


def too_many_models(key: str, limit: int) -> str:
    return f"{key!r} would exceed limits.max_models ({limit}), which counts every version"


def _chunks(items: list[Any]) -> Iterator[list[Message]]:
    for block in filter(None, in_blocks(items)):
        size = _CHUNK_BYTES // max(len(block[0]), 50) + 50
        yield from (block[start : start + size] for start in range(0, len(block), size))


def _without(rows: Mapping[int, str], values: list[Any]) -> list[Any]:
    return [each for row, each in enumerate(values) if row not in rows] if rows else values


def _number_senders(events: list[Event], numbers: defaultdict[_Sender, int]) -> Ints:
    names = [each.model for each in events]
    versions = [None if each.model_version is None else str(each.model_version) for each in events]
    if names.count(names[0]) == versions.count(versions[0]) == len(events):
        return np.full(len(events), numbers[names[0], versions[0]])
    return np.fromiter(map(numbers.__getitem__, zip(names, versions, strict=True)), np.intp)


def _check(risk: Risk, batch: EventBatch) -> None:
    items = batch.readable
    if isinstance(items, list) and None in items:
        reason = f"the risk {risk.name} needs the field {' or '.join(risk.fields)}"
        raise InvalidRowsError({row: reason for row, item in enumerate(items) if item is None})
    risk.read(items)


class EventDecoder:
    def __init__(self, models: Mapping[str, ModelConfig], host: OperatorContext) -> None:
        self._models, self._host, self._limits = models, host, host.limits
        self._risks: dict[_Sender, Risk] = {}
        self._admitted = set(host.published)

    def __call__(
        self, items: list[Any]
    ) -> Iterator[tuple[str, CheckedEvents] | NewKey | DeadLetter]:
        numbers: defaultdict[_Sender, int] = defaultdict(count().__next__)
        fields: list[Fields] = []  # by sender's number
        records, batches, senders = [], [], []
        kept: dict[int, Event] = {}  # by row, if some model needs the optional columns
        needs_events = False
        for chunk in _chunks(items):
            events, reasons = self._host.codec.read_events(chunk)
            yield from self._refuse(chunk, reasons)
            chunk = _without(reasons, chunk)
            reasons = self._size_faults(events, chunk)
            yield from self._refuse(chunk, reasons)
            if not (events := _without(reasons, events)):
                continue
            records += _without(reasons, chunk)
            senders.append(_number_senders(events, numbers))
            for sender in islice(numbers, len(fields), None):
                fields.append(self._fields_of(sender))
                model = find_model(self._models, sender[0])
                needs_events |= bool(model and (model.segments or model.mode == "track"))
            if needs_events:
                kept.update(enumerate(events, len(records) - len(events)))
            if fields.count(fields[0]) == len(fields):
                wanted = fields[:1] * len(events)
            else:
                wanted = [fields[number] for number in senders[-1].tolist()]
            batches.append(to_batch(events, wanted))
        if not batches:
            return
        self._host.active_keys.clear()
        batch, owners = join(batches), np.concatenate(senders)
        del batches
        groups = np.split(owners.argsort(kind="stable"), np.bincount(owners).cumsum()[:-1])
        for sender, rows in zip(numbers, groups, strict=True):
            theirs = batch if len(groups) == 1 else batch.take(rows)
            model = find_model(self._models, sender[0]) if needs_events else None
            if model and model.segments:
                theirs = theirs._replace(
                    segments=segment_column([kept[row] for row in rows.tolist()])
                )
            if model and model.mode == "track":
                theirs = theirs._replace(
                    served_thresholds=served_threshold_columns(
                        [kept[row] for row in rows.tolist()]
                    ),
                    timestamps=timestamp_column([records[row] for row in rows.tolist()]),
                )
            yield from self._admit(sender, theirs, rows, records)

    def _fields_of(self, sender: _Sender) -> Fields:
        if risk := self._risks.get(sender):
            return risk.fields
        model = find_model(self._models, sender[0])
        return model.built_risk.fields if model else ("score",)

    def _refuse(self, records: Sequence[Message], reasons: dict[int, str]) -> Iterator[DeadLetter]:
        for row, reason in reasons.items():
            yield SourceRecord.of(records[row]).refused(reason, self._limits.max_payload_bytes)

    def _admit(
        self, sender: _Sender, batch: EventBatch, rows: Ints, records: list[Message]
    ) -> Iterator[tuple[str, CheckedEvents] | NewKey | DeadLetter]:
        """`rows` are the places of the batch's events among `records`."""
        name, key = sender[0], model_key(*sender)
        risk = self._risks.get(sender)
        if risk is None:
            reason = unconfigured(self._models, name)
            if (sender[1] or "").startswith("@"):
                reason = f"the model_version {sender[1]!r} starts with an @: remove the @"
            if key not in self._admitted and len(self._admitted) >= self._limits.max_models:
                reason = reason or too_many_models(key, self._limits.max_models)
            model = find_model(self._models, name)
            if reason or model is None:
                yield from self._refuse(records, dict.fromkeys(rows.tolist(), str(reason)))
                return
            risk = model.built_risk
        while len(rows):
            if batch.items.dtype == object:
                batch = batch._replace(items=as_column(batch.items.tolist()))
            try:
                _check(risk, batch)
            except InvalidRowsError as error:
                reasons = error.reasons
                yield from self._refuse(records, {rows[at]: reasons[at] for at in reasons})
                kept = np.delete(np.arange(len(rows)), list(reasons))
                batch, rows = batch.take(kept), rows[kept]
                continue
            if sender not in self._risks:
                self._risks[sender] = risk
                self._admitted.add(key)
                yield NewKey(key)
            self._host.active_keys.add(key)
            theirs = [records[row] for row in rows.tolist()] if risk.fixed_width else []
            yield key, CheckedEvents(batch, theirs)
            return

    def _size_faults(self, events: list[Event], records: list[Message]) -> dict[int, str]:
        limits = self._limits
        harmless = min(limits.max_payload_bytes // _MOST_GROWTH, limits.max_classes)
        if max(map(len, records), default=0) <= harmless:
            return {}
        reasons = {}
        for row, event in enumerate(events):
            if (size := len(to_json(event.payload))) > limits.max_payload_bytes:
                reasons[row] = (
                    f"the payload has {size} bytes, too many to forward: the most is "
                    f"{limits.max_payload_bytes} (limits.max_payload_bytes, or what the topic "
                    "takes). Send a link to it instead"
                )
            if max(len(event.scores or ()), len(event.features or ())) > limits.max_classes:
                reasons[row] = f"over {limits.max_classes} scores or features (limits.max_classes)"
        return reasons
