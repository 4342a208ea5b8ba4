"""The messages that users read and write. `schemas/` is generated from these classes."""

from typing import Annotated, Any, Literal

from pydantic import (
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictFloat,
    StrictStr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_serializer,
    model_validator,
)

__all__ = ["DeadLetter", "Label", "LabelRequest", "ScoredEvent", "ThresholdUpdate"]

LONGEST_NAME = 512
LONGEST_SEGMENT = 128
_QUALIFIER = "@@"


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


# Producers may have fields of their own called `weight` and `reviewed`, of any type.
def _if_valid(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return None


def _if_boolean(value: Any) -> Any:
    plain = value.tolist() if hasattr(value, "tolist") else value
    return plain if type(plain) is bool else None


Name = Annotated[StrictStr, Field(min_length=1, max_length=LONGEST_NAME)]
Id = Annotated[Name, BeforeValidator(_as_text, json_schema_input_type=Name | int)]
SegmentName = Annotated[StrictStr, Field(min_length=1, max_length=LONGEST_SEGMENT)]
Segment = Annotated[
    SegmentName, BeforeValidator(_as_text, json_schema_input_type=SegmentName | int)
]
Number = Annotated[StrictFloat, Field(allow_inf_nan=False)]


def model_key(model: str, version: str | int | None) -> str:
    return model if version is None else f"{model}@{version}"


def qualified_model(model: str, name: str | None, segment: str | None) -> str:
    """What stands for `model` on the thresholds topic.

    A named or a segment's threshold goes under a name that no model can have. So a subscriber
    that knows nothing of them never takes one for the model's own threshold.

    >>> qualified_model("fraud", None, None), qualified_model("fraud", "block", "de")
    ('fraud', 'fraud@@block/de')
    """
    if name is None and segment is None:
        return model
    escaped = (segment or "").replace("%", "%25").replace("@", "%40")
    return f"{model}{_QUALIFIER}{name or ''}/{escaped}"


def unqualified_key(key: str) -> str:
    """The model and version in a threshold's key.

    >>> unqualified_key("fraud@@block/de@2"), unqualified_key("fraud@2")
    ('fraud@2', 'fraud@2')
    """
    model, _, rest = key.partition("@")
    return model_key(model, rest[1:].partition("@")[2] or None) if rest.startswith("@") else key


def split_key(key: str) -> tuple[str, str | None]:
    model, _, version = key.partition("@")
    return model, version or None


class ModelMessage(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    model: Name
    """The model's name, which has no `@`."""
    model_version: Id | None = None
    """Text or a whole number. Each version is calibrated on its own."""

    @property
    def key(self) -> str:
        """`model`, or `model@version`."""
        return model_key(self.model, self.model_version)


class ScoredEvent(ModelMessage):
    """What a model said of one item."""

    event_id: Id
    """Names one item within the model, across its versions. Each version ignores a repeat. The
    number 7 and the text "7" are the same id.
    """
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
    """A high quantile. Each of the two needs the other."""
    features: list[Number] | None = None
    """Input for a learned predictor."""
    payload: Any = None
    """Any JSON, which is handed to the annotator."""
    segment: Segment | None = None
    """The group that the item belongs to, such as its country, in up to 128 characters."""
    served_threshold: Number | None = None
    """The threshold with which the item was decided, at which its loss is counted. Without it, the
    record's timestamp tells which threshold was published then.
    """
    served_thresholds: dict[str, Number] | None = None
    """The same for each of a model's named thresholds."""
    weight: Annotated[Number | None, WrapValidator(_if_valid)] = None
    """What the item counts for, such as dollars or views. It is read only with `max_weight`, and
    must then be finite and not negative.
    """
    reviewed: Annotated[bool | None, BeforeValidator(_if_boolean)] = None
    """True if the item's label will come without a request. Any other value means no."""


class LabelRequest(ModelMessage):
    """Asks for the label of one event. It may be delivered more than once."""

    event_id: Id
    """The id of the event to label."""
    request_id: str
    """The Kafka key, which is the same on every delivery and replay."""
    probability: float
    """The chance with which this event was picked."""
    deadline: AwareDatetime
    """After this, the label counts as missing."""
    payload: Any = None
    """The event's payload."""
    segment: Segment | None = None
    """The event's segment."""
    requested_at: AwareDatetime | None = None
    """When the request was made. It needs no answer if this is before the `withdrawn_before` of any
    threshold of the same model and version. Answering it does no harm.
    """


class Label(ModelMessage):
    """The truth about one event.

    Only the labels of requested or reviewed events count, so it is safe to send all that you have.
    A label without a version goes to the unversioned model if that has sent events, and otherwise
    to every version. Unless `share_labels` is false, a label is also offered to the model's other
    recently active versions. Each uses it only if it sampled that event itself.
    """

    event_id: Id
    """The id of the labelled event."""
    label: Any
    """Its form depends on the risk. Null means that the annotator gave up."""


class ThresholdUpdate(ModelMessage):
    """The threshold to serve. The last one for a key replaces all before it.

    One is sent whenever a threshold, its status or its generation changes. Its counts and bounds
    are those of that moment.
    """

    schema_version: int = 1
    """1 in every release so far."""
    generation: int
    """Rises whenever calibration starts afresh. The promise holds for each generation."""
    status: Literal["warming_up", "certified", "drifted", "tracking"]
    """Tracking has one status, and certify has the other three."""
    threshold: float
    """In the units of the model's own scores. ±1e200 stands for infinity."""
    rule: str
    """How to use the threshold, such as `score > threshold`."""
    logits: bool = False
    """Whether the scores may lie outside [0, 1]: they are logits, or have a `score_range`."""
    fallback: bool = False
    """Whether nothing is promised for it: an initial threshold, a fallback, a pin or a limit."""
    beta: float | None
    """From 0, the least conservative, to 1, the safe end. Null for a fallback and in tracking."""
    risk: str
    """The name of the risk. A measure such as recall appears as its risk."""
    target_risk: float
    """The most risk that is accepted."""
    confidence: float
    """The probability with which the guarantee holds."""
    events: int
    """The number of events in this generation."""
    labels: int
    """The number of labels in this generation, with the rows of a warm start."""
    emitted_at: AwareDatetime
    """When this message was made."""
    name: Name | None = None
    """Which of the model's named thresholds this is. Null for the model's own."""
    segment: Segment | None = None
    """The segment that this threshold is for. Null if it is for all events."""
    allowance: float | None = None
    """In tracking: the most by which the losses exceed the target, counted in budgeted labels."""
    risk_bound: float | None = None
    """An upper confidence bound on the risk served so far in this generation."""
    missing_labels: Literal["error", "exclude_skipped", "exclude"] = "error"
    """Unless this is `error`, the guarantee covers only the events that get an answer."""
    excluded_share: float | None = None
    """The share of this generation's closed requests that the guarantee leaves out."""
    withdrawn_before: AwareDatetime | None = None
    """Requests of this model and version from before this time need no answer any more."""
    settled_risk_bound: float | None = None
    """The same as `risk_bound`, for the events before the oldest open request."""
    settled_until: AwareDatetime | None = None
    """The time up to which those events reach."""
    uncovered_events: int = 0
    """This generation's events that the two bounds do not count."""
    held_by: Literal["pin", "limit"] | None = None
    """What keeps the threshold from being the one that calibration would choose."""
    silence_is_negative: bool = False
    """Whether no label by the deadline means negative. `missing_labels` then says `error`."""
    estimated_risk: float | None = None
    """While `held_by` is set: this threshold's risk, estimated on the events just before."""
    flagged_share_at_target: float | None = None
    """While `held_by` is set: the share of events flagged at the target."""

    @property
    def key(self) -> str:
        """The record's key: `model` or `model@version`, qualified by any name and segment."""
        return model_key(qualified_model(self.model, self.name, self.segment), self.model_version)

    @field_serializer("model")
    def _qualify_model(self, model: str) -> str:
        return qualified_model(model, self.name, self.segment)

    @model_validator(mode="before")
    @classmethod
    def _unqualify_model(cls, fields: Any) -> Any:
        is_qualified = isinstance(fields, dict) and (fields.get("name") or fields.get("segment"))
        if is_qualified and isinstance(fields.get("model"), str):
            return fields | {"model": fields["model"].partition(_QUALIFIER)[0]}
        return fields


class DeadLetter(BaseModel):
    """A message that could not be used, and why."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    topic: str | None
    """The message's topic. Null, like the next two, if it did not come from Kafka."""
    partition: int | None
    """The message's partition."""
    offset: int | None
    """The message's offset."""
    reason: str
    """What was wrong."""
    key_base64: str | None = None
    """The original key's bytes."""
    value_base64: str
    """The original value's bytes."""
    truncated: bool = False
    """Whether the bytes were cut to fit. The whole message is still at its offset."""
