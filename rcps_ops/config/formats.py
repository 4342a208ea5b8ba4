"""The `[formats]` section."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    StrictBool,
    StrictInt,
    StrictStr,
    field_validator,
    model_validator,
)

from rcps_ops.config.values import Section, flattened
from rcps_ops.messages import Id, Name

EACH_ROW = "[*]"
"""The step that goes into every item of a list, and so splits a record into rows."""

_STEP = re.compile(r"""\.([^.\[\]]+)|\[(\d+|\*)\]|\["([^"]+)"\]|\['([^']+)'\]""")
_LOCATION = re.compile(rf"(value|key|header(?=.))((?:{_STEP.pattern})*)")


def steps_of(location: str) -> tuple[str, ...]:
    """The steps from a record to one of its values.

    >>> steps_of("value.output['v1.scores'][0]")
    ('value', 'output', 'v1.scores', '0')
    >>> steps_of("value.predictions[*][1]")
    ('value', 'predictions', '[*]', '1')
    """
    match = _LOCATION.fullmatch(location)
    if not match:
        raise ValueError(
            'write a location such as "value.result.score", "key" or "header.name", '
            f"not {location!r}"
        )
    steps = [
        EACH_ROW if step[0] == EACH_ROW else "".join(step.groups(""))
        for step in _STEP.finditer(match[2])
    ]
    splits_headers = match[1] == "header" and steps[:1] == [EACH_ROW]
    if steps.count(EACH_ROW) > 1 or splits_headers:
        raise ValueError(f"[*] can follow one list in a location, unlike in {location!r}")
    return (match[1], *steps)


def _checked(location: str) -> str:
    steps_of(location)
    return location


Location = Annotated[str, AfterValidator(_checked)]


class Fields(Section):
    """The location of each of our fields in a record."""

    model: Location | None = None
    """The location of the model's name."""
    model_version: Location | None = None
    """The location of the model's version."""
    event_id: Location | None = None
    """The location of the id, such as `"key"`."""
    score: Location | None = None
    """The location of a binary model's score."""
    scores: Location | None = None
    """The location of the scores by class."""
    prediction: Location | None = None
    """The location of a regression model's prediction."""
    scale: Location | None = None
    """The location of the size of error to expect."""
    lower: Location | None = None
    """The location of a low quantile."""
    upper: Location | None = None
    """The location of a high quantile."""
    features: Location | None = None
    """The location of a predictor's inputs."""
    segment: Location | None = None
    """The location of the segment's name."""
    served_threshold: Location | None = None
    """The location of the threshold with which the item was decided."""
    served_thresholds: Location | None = None
    """The location of an object from name to served threshold."""
    weight: Location | None = None
    """The location of what the item counts for, such as its amount."""
    reviewed: Location | None = None
    """The location of the mark of a reviewed event. Besides `true`, it may be `1`, `"1"`, `"true"`
    or `"yes"`.
    """
    label: Location | None = None
    """On a labels topic, the location of the label."""
    payload: Location | dict[str, Location] | None = None
    """What the annotator sees: one location, a list of locations that are named by their last
    steps, or a table such as `{ shop = "value.merchant.name" }`. A missing one is null, and `[]`
    forwards nothing.
    """

    @field_validator("payload", mode="before")
    @classmethod
    def _named_by_last_step(cls, locations: Any) -> Any:
        if isinstance(locations, Mapping):
            return {name: _checked(str(location)) for name, location in locations.items()}
        if not isinstance(locations, list):
            return locations
        named = {steps_of(str(location))[-1]: location for location in locations}
        if len(named) < len(locations):
            raise ValueError('two locations end alike: name them, as in { title = "value.a.text" }')
        return named


_Scalar = StrictStr | StrictBool | StrictInt


class TopicFormat(Section):
    """How the records of one topic are encoded, and where they hold our fields."""

    format: Literal["json", "avro", "json-schema", "protobuf"] = "json"
    """How records are encoded. Only events and labels can be `"protobuf"`."""
    model: Name | None = None
    """For events and labels, the model of all of the topic's records."""
    model_version: Id | None = None
    """For events and labels, the version of all of the topic's records."""
    fields: Fields = Fields()
    """Where a record holds our fields, as in `score = "value.result.probabilities[1]"`. A field
    that is not mapped is looked for under its own name.
    """
    where: dict[Location, _Scalar | Annotated[list[_Scalar], Field(min_length=1)]] = Field(
        default={}
    )
    """A record is skipped unless each of these locations holds the value, or one of the values."""

    @property
    def is_mapped(self) -> bool:
        return bool(self.model or self.model_version or self.where or self.fields != Fields())

    @property
    def splits_records(self) -> bool:
        """Whether a location has `[*]`, so that one record can give many messages."""
        return EACH_ROW in self.fields.model_dump_json()

    @model_validator(mode="after")
    def _fixed_or_mapped(self) -> Self:
        for name in ("model", "model_version"):
            if getattr(self, name) and getattr(self.fields, name):
                raise ValueError(f"{name} is both fixed and in fields: keep one")
        if any(EACH_ROW in steps_of(location) for location in self.where):
            raise ValueError("where selects whole records, so its locations cannot have [*]")
        return self


class Formats(Section):
    """Schema Registry's settings, and the topics that are not plain JSON in our own shape."""

    registry: dict[str, SecretStr] = Field(default={}, repr=False)
    """The settings of confluent-kafka's `SchemaRegistryClient`, such as `url`."""
    topics: dict[str, TopicFormat] = Field(default={})
    """A section for each such topic. Naming one that the service does not use is an error."""

    @field_validator("registry", mode="before")
    @classmethod
    def _as_settings(cls, table: Any) -> Any:
        return dict(flattened(table)) if isinstance(table, Mapping) else table
