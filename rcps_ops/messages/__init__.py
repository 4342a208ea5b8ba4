"""The five messages on the wire. `schemas/` is generated from these classes."""

from typing import Annotated, Any, Literal

from pydantic import (
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictFloat,
    StrictStr,
)

__all__ = ["DeadLetter", "Label", "LabelRequest", "ScoredEvent", "ThresholdUpdate"]

LONGEST_NAME = 512


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Name = Annotated[StrictStr, Field(min_length=1, max_length=LONGEST_NAME)]
Id = Annotated[Name, BeforeValidator(_as_text, json_schema_input_type=Name | int)]
Number = Annotated[StrictFloat, Field(allow_inf_nan=False)]


def model_key(model: str, version: str | int | None) -> str:
    return model if version is None else f"{model}@{version}"


def split_key(key: str) -> tuple[str, str | None]:
    model, _, version = key.partition("@")
    return model, version or None


class ModelMessage(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    model: Name
    model_version: Id | None = None
    """Each version is calibrated on its own."""

    @property
    def key(self) -> str:
        """`model`, or `model@version`."""
        return model_key(self.model, self.model_version)


class ScoredEvent(ModelMessage):
    """What a model said of one item."""

    event_id: Id
    """Names one item within the model. The number 7 and the text "7" are the same id."""
    score: Number | None = None
    """A binary model's score for the positive class."""
    scores: list[Number] | dict[str, Number] | None = None
    """One score a class or pixel, or scores by class name, which may be only the top k."""
    prediction: Number | None = None
    """A regression model's point prediction."""
    scale: Number | None = None
    """The size of error to expect of `prediction`."""
    lower: Number | None = None
    """A low quantile. With `upper`, it takes the place of `prediction` and `scale`."""
    upper: Number | None = None
    features: list[Number] | None = None
    """Input for a learned predictor."""
    payload: Any = None
    """Handed to the annotator."""


class LabelRequest(ModelMessage):
    """Asks for the label of one event. It may be delivered more than once."""

    event_id: Id
    request_id: str
    """The same on every delivery and replay."""
    probability: float
    """The chance with which this event was picked."""
    deadline: AwareDatetime
    """After this, the event counts as the worst that it could be."""
    payload: Any = None


class Label(ModelMessage):
    """The truth about one event."""

    event_id: Id
    label: Any
    """Its form depends on the risk. Null means that the annotator gave up."""


class ThresholdUpdate(ModelMessage):
    """The threshold to serve. The last one for a key replaces all before it."""

    schema_version: int = 1
    generation: int
    """Rises whenever calibration starts afresh. The promise holds for each generation."""
    status: Literal["warming_up", "certified", "drifted"]
    threshold: float
    """In the units of the model's own scores."""
    rule: str
    """How to use the threshold, such as `score > threshold`."""
    logits: bool = False
    """Whether the model's scores are declared as logits."""
    fallback: bool = False
    """Whether this is the configured fallback, which is not certified."""
    beta: float | None
    """The threshold's place from 0, the most useful, to 1, the safe end. Null for a fallback."""
    risk: str
    """The name of the risk."""
    target_risk: float
    confidence: float
    events: int
    """Counted in this generation."""
    labels: int
    """Received in this generation."""
    emitted_at: AwareDatetime


class DeadLetter(BaseModel):
    """A message that could not be used, and why."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    topic: str | None
    """Null, like `partition` and `offset`, if the message did not come from Kafka."""
    partition: int | None
    offset: int | None
    reason: str
    key_base64: str | None = None
    value_base64: str
    """The original bytes."""
    truncated: bool = False
    """Whether the bytes were cut to fit. The whole message is still at its offset."""
