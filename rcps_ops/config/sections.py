"""The sections that set up the service as a whole."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from rcps_ops.config.values import Count, Seconds, Section, TopicName


class Topics(Section):
    events: Annotated[
        list[TopicName],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
        Field(min_length=1),
    ] = Field(default=["rcps.events"])
    labels: TopicName = "rcps.labels"
    """If the file has a list, this is its first topic, to which the annotation tools write."""
    requests: TopicName = "rcps.label-requests"
    thresholds: TopicName = "rcps.thresholds"
    dead_letters: TopicName = "rcps.dead-letters"

    _more_labels: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _take_list_of_labels(cls, keys: Any, build: Callable[[Any], Self]) -> Self:
        names = keys.get("labels") if isinstance(keys, Mapping) else None
        if not (names and isinstance(names, list)):
            return build(keys)
        topics, *others = (build({**keys, "labels": name}) for name in names)
        topics._more_labels = tuple(each.labels for each in others)
        return topics

    @property
    def all_labels(self) -> list[str]:
        """Every topic from which labels are read."""
        return [self.labels, *self._more_labels]

    @property
    def control(self) -> str:
        """Carries resets and pins. It exists only once one has been sent."""
        return f"{self.thresholds}.control"

    @property
    def record(self) -> str:
        """Keeps each change of threshold and each final label."""
        return f"{self.thresholds}.record"


class State(Section):
    dir: Path = Path("state")
    checkpoint_interval: Seconds = 2.0


class Service(Section):
    start_at: Literal["beginning", "end"] = "beginning"
    on_lost_offsets: Literal["stop", "continue"] = "stop"
    outage_timeout: Seconds = 300.0
    fencing: bool = True
    record: bool = True


class Limits(Section):
    max_message_bytes: Count = 16 * 2**20
    max_payload_bytes: Count = 900_000
    max_classes: Count = 2**20
    max_rows: Count = 100_000
    max_models: Count = 5000
    max_parked_labels: Count = 20_000
    remembered_ids: Count = 100_000
