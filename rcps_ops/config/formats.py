"""The `[formats]` section."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from rcps_ops.config.values import Section
from rcps_ops.messages import Id, Name

_STEP = re.compile(r"""\.([^.\[\]]+)|\[(\d+)\]|\["([^"]+)"\]|\['([^']+)'\]""")
_PLACE = re.compile(rf"(value|key|header(?=.))((?:{_STEP.pattern})*)")


def steps_of(place: str) -> tuple[str, ...]:
    """Split a place in a record.

    >>> steps_of("value.output['v1.scores'][0]")
    ('value', 'output', 'v1.scores', '0')
    """
    if not (match := _PLACE.fullmatch(place)):
        raise ValueError(
            f'write a place such as "value.result.score", "key" or "header.name", not {place!r}'
        )
    return (match[1], *map("".join, _STEP.findall(match[2])))


def _checked(place: str) -> str:
    steps_of(place)
    return place


Location = Annotated[str, AfterValidator(_checked)]


class Fields(Section):
    """Where each of our fields stands in a record."""

    model: Location | None = None
    model_version: Location | None = None
    event_id: Location | None = None
    score: Location | None = None
    scores: Location | None = None
    prediction: Location | None = None
    scale: Location | None = None
    lower: Location | None = None
    upper: Location | None = None
    features: Location | None = None
    segment: Location | None = None
    served_threshold: Location | None = None
    served_thresholds: Location | None = None
    label: Location | None = None
    payload: Location | dict[str, Location] | None = None

    @field_validator("payload", mode="before")
    @classmethod
    def _named_by_last_step(cls, places: Any) -> Any:
        if isinstance(places, Mapping):
            return {name: _checked(str(place)) for name, place in places.items()}
        if not isinstance(places, list):
            return places
        named = {steps_of(str(place))[-1]: place for place in places}
        if len(named) < len(places):
            raise ValueError('two places end alike: name them, as in { title = "value.a.text" }')
        return named


class TopicFormat(Section):
    format: Literal["json", "avro", "json-schema", "protobuf"] = "json"
    model: Name | None = None
    model_version: Id | None = None
    fields: Fields = Fields()

    @property
    def is_mapped(self) -> bool:
        return bool(self.model or self.model_version or self.fields != Fields())

    @model_validator(mode="after")
    def _fixed_or_mapped(self) -> Self:
        for name in ("model", "model_version"):
            if getattr(self, name) and getattr(self.fields, name):
                raise ValueError(f"{name} is both fixed and in fields: keep one")
        return self


class Formats(Section):
    registry: dict[str, SecretStr] = Field(default={}, repr=False)
    topics: dict[str, TopicFormat] = Field(default={})

    @field_validator("registry", mode="before")
    @classmethod
    def _as_settings(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        settings: dict[str, Any] = {}
        for key, value in table.items():
            if isinstance(value, Mapping):  # a dotted key without quotes
                settings |= {f"{key}.{rest}": at for rest, at in cls._as_settings(value).items()}
            else:
                settings[key] = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        return settings
