"""Decode and check events, and sort them by model. All refusals here precede any coin."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
from confluent_kafka import Message
from pydantic_core import to_json

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.dataflow.host import Host
from rcps_ops.dataflow.records import Records, in_blocks
from rcps_ops.desk.inbox import EventBatch, Origin
from rcps_ops.errors import InvalidRowsError
from rcps_ops.messages import DeadLetter, model_key
from rcps_ops.messages.decoding import Event
from rcps_ops.risks.base import Items, Risk
from rcps_ops.risks.rules import centre_and_scale

_MOST_GROWTH = 8  # of a payload, from any wire format's bytes to JSON as we write it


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


def _item(event: Event, fields: tuple[str, ...]) -> Any:
    for field in fields:
        if field == "prediction" and event.lower is not None and event.upper is not None:
            return list(centre_and_scale(event.lower, event.upper))
        value = getattr(event, field)
        if value is not None:
            return (
                [value, event.scale] if field == "prediction" and event.scale is not None else value
            )
    return None


def _items(events: Sequence[Event], risk: Risk) -> Items:
    """What the risk reads: an array if the events are all alike."""
    if risk.fields in (("score",), ("scores",)):
        items = list(map(attrgetter(risk.fields[0]), events))
    else:
        items = [_item(event, risk.fields) for event in events]
    if None in items:
        reason = f"the risk {risk.name} needs the field {' or '.join(risk.fields)}"
        raise InvalidRowsError({row: reason for row, item in enumerate(items) if item is None})
    with suppress(TypeError, ValueError):
        return np.array(items, np.float64)
    return items


class EventIntake:
    def __init__(self, models: Mapping[str, ModelConfig], host: Host) -> None:
        self._models, self._host, self._limits = models, host, host.limits
        self._risks: dict[str, Risk] = {}
        self._admitted = set(host.published)

    def __call__(self, items: list[Any]) -> Iterator[tuple[str, EventBatch] | NewKey | DeadLetter]:
        for block in in_blocks(items):
            events, reasons = self._host.codec.read_events(block)
            yield from self._refuse(block, reasons)
            records = (
                [each for at, each in enumerate(block) if at not in reasons] if reasons else block
            )
            for (name, version), group in _by_model(events, records).items():
                yield from self._admit(name, model_key(name, version), *group)

    def _refuse(self, records: Sequence[Message], reasons: dict[int, str]) -> Iterator[DeadLetter]:
        for row, reason in reasons.items():
            yield Origin.of(records[row]).refused(reason, self._limits.max_payload_bytes)

    def _admit(
        self, name: str, key: str, events: list[Event], records: list[Message]
    ) -> Iterator[tuple[str, EventBatch] | NewKey | DeadLetter]:
        risk = self._risks.get(key)
        if risk is None:
            reason = unconfigured(self._models, name)
            if key not in self._admitted and len(self._admitted) >= self._limits.max_models:
                reason = reason or too_many_models(key, self._limits.max_models)
            model = find_model(self._models, name)
            if reason or model is None:
                yield from self._refuse(records, dict.fromkeys(range(len(records)), str(reason)))
                return
            risk = model.built_risk
        while events:
            try:
                self._check_sizes(events, records)
                items = _items(events, risk)
                risk.read(items)
            except InvalidRowsError as error:
                yield from self._refuse(records, error.reasons)
                events = [each for row, each in enumerate(events) if row not in error.reasons]
                records = [each for row, each in enumerate(records) if row not in error.reasons]
                continue
            if key not in self._risks:
                self._risks[key] = risk
                self._admitted.add(key)
                yield NewKey(key)
            yield key, EventBatch(items, events, records)
            return

    def _check_sizes(self, events: list[Event], records: list[Message]) -> None:
        limits = self._limits
        harmless = min(limits.max_payload_bytes // _MOST_GROWTH, limits.max_classes)
        if max(map(len, records)) <= harmless:
            return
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
        if reasons:
            raise InvalidRowsError(reasons)


def _by_model(
    events: list[Event], records: list[Message] | Records
) -> dict[tuple[str, str | None], tuple[list[Event], list[Message]]]:
    names, versions = ({*map(attrgetter(field), events)} for field in ("model", "model_version"))
    if len(names) == len(versions) == 1:
        version = versions.pop()
        return {(names.pop(), None if version is None else str(version)): (events, records)}
    groups: dict[tuple[str, str | None], tuple[list[Event], list[Message]]] = {}
    for event, record in zip(events, records, strict=True):
        version = event.model_version
        key = (event.model, None if version is None else str(version))
        if (group := groups.get(key)) is None:
            group = groups[key] = ([], [])
        group[0].append(event)
        group[1].append(record)
    return groups
