"""Find our fields in a record of someone else's shape."""

from functools import cache
from typing import TYPE_CHECKING, Any

from confluent_kafka import Message
from pydantic import BaseModel

from rcps_ops.config.formats import TopicFormat, steps_of
from rcps_ops.io.serialization.documents import OUR_MARK, UnreadableError, parse_if_json
from rcps_ops.messages import Label, ScoredEvent

if TYPE_CHECKING:
    from rcps_ops.io.serialization.registry_serde import SchemaRegistrySerde

_OUTPUTS = ("score", "scores", "prediction", "lower", "upper")
_NUMERIC = (*_OUTPUTS, "scale", "features")
_REQUIRED = ("model", "event_id", "label")
_MISSING: Any = object()

_steps = cache(steps_of)


def _text(raw: bytes, what: str) -> str:
    try:
        if b"\0" not in raw:
            return raw.decode()
    except UnicodeDecodeError:
        pass
    raise UnreadableError(f"{what} is binary, where the topic's format expects text")


class FieldMapping:
    def __init__(self, topic: TopicFormat, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._fixed = topic.model_dump(include={"model", "model_version"}, exclude_none=True)
        given = topic.fields.model_dump(exclude_none=True)
        self._outputs = [name for name in _OUTPUTS if name in given]
        self._widths = given.keys() & {"scale", "lower", "upper"}
        # Beside a mapped score, a field called `prediction` or `features` is hardly ours.
        left_out = {*self._fixed, *(set(_NUMERIC) - set(given) if self._outputs else ())}
        self._places: dict[type[BaseModel], dict[str, Any]] = {
            kind: {
                name: given.get(name, f"value.{name}")
                for name in kind.model_fields
                if name not in left_out
            }
            for kind in (ScoredEvent, Label)
        }

    def apply(
        self,
        kind: type[BaseModel],
        document: Any,
        record: Message,
        framed: "SchemaRegistrySerde | None",
    ) -> Any:
        """The record's message in our shape. `document` is its decoded value."""
        if kind is Label and isinstance(document, dict) and OUR_MARK.items() <= document.items():
            return document

        def find(place: str, default: Any = None) -> Any:
            found = self._find(_steps(place), document, record, framed)
            return default if found is _MISSING else found

        message, places = dict(self._fixed), self._places[kind]
        for name, place in places.items():
            if isinstance(place, dict):
                message[name] = {key: find(each) for key, each in place.items()} or None
            elif (value := find(place, _MISSING)) is not _MISSING:
                message[name] = self._tidied(name, value)
            # A mistyped path must not have intervals calibrated on another scale than is served.
            elif name in _REQUIRED or (
                name in self._widths and message.get("prediction") is not None
            ):
                raise UnreadableError(f"{name}: the record has nothing at {place}")
        if self._outputs and all(message.get(name) is None for name in self._outputs):
            name = self._outputs[0]
            raise UnreadableError(f"{name}: the record has nothing at {places[name]}")
        return message

    def _tidied(self, name: str, value: Any) -> Any:
        # Protobuf cannot tell an empty text or list from an absent one.
        if (name, value) in (("model_version", ""), ("scores", []), ("features", [])):
            return None
        if name.startswith((*_NUMERIC, "served_")) and isinstance(value, str):
            return parse_if_json(value, self._max_bytes)
        return value

    def _find(
        self,
        steps: tuple[str, ...],
        found: Any,
        record: Message,
        framed: "SchemaRegistrySerde | None",
    ) -> Any:
        root, *path = steps
        if root == "header":
            name = path.pop(0)
            raw = dict(record.headers() or ()).get(name)
            found = _text(raw, f"the header {name}") if isinstance(raw, bytes) else _MISSING
        elif root == "key":
            if not (key := record.key()):
                return _MISSING
            if framed and framed.is_framed(record, "key"):
                found = framed.read(record, "key")
            else:
                found = _text(key, "the key")
        for step in path:
            if isinstance(found, str):
                found = parse_if_json(found, self._max_bytes)
            if isinstance(found, dict):
                found = found.get(step, _MISSING)
            elif isinstance(found, list) and step.isdecimal() and int(step) < len(found):
                found = found[int(step)]
            else:
                return _MISSING
        return found
