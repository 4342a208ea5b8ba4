"""The sections that set up the service as a whole."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from rcps_ops.config.values import Count, Seconds, Section, TopicName


class Topics(Section):
    events: Annotated[
        list[TopicName],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
        Field(min_length=1),
    ] = Field(default=["rcps.events"])
    labels: TopicName = "rcps.labels"
    requests: TopicName = "rcps.label-requests"
    thresholds: TopicName = "rcps.thresholds"
    dead_letters: TopicName = "rcps.dead-letters"

    @property
    def control(self) -> str:
        """Carries resets. It exists only once one has been sent."""
        return f"{self.thresholds}.control"


class State(Section):
    dir: Path = Path("state")
    checkpoint_interval: Seconds = 2.0


class Service(Section):
    start_at: Literal["beginning", "end"] = "beginning"
    on_lost_offsets: Literal["stop", "continue"] = "stop"
    outage_timeout: Seconds = 300.0
    fencing: bool = True


class Limits(Section):
    max_message_bytes: Count = 16 * 2**20
    max_payload_bytes: Count = 900_000
    max_classes: Count = 2**20
    max_rows: Count = 100_000
    max_models: Count = 5000
    max_parked_labels: Count = 20_000
    remembered_ids: Count = 100_000
