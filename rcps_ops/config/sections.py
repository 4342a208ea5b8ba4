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
    """Carries the scored events. A list names several topics."""
    labels: TopicName = "rcps.labels"
    """Carries the labels. The file may have a list, as when verdicts come on a topic of their own.
    The annotation tools write to the first topic, which is the one that this attribute holds.
    """
    requests: TopicName = "rcps.label-requests"
    """Carries the label requests."""
    thresholds: TopicName = "rcps.thresholds"
    """Carries the thresholds. The control and record topics take their names from this one."""
    dead_letters: TopicName = "rcps.dead-letters"
    """Carries the messages that were refused, each with the reason."""

    _more_labels: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _take_list_of_labels(cls, keys: Any, build: Callable[[Any], Self]) -> Self:
        names = keys.get("labels") if isinstance(keys, Mapping) else None
        if not (names and isinstance(names, list)):
            return build(keys)
        # Each name is checked as if it were the only one.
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
    """The state directory, relative to the configuration file. Use a local disk or a block volume,
    because SQLite's log does not work over NFS.
    """
    checkpoint_interval: Seconds = 2.0
    """The time between checkpoints. After a crash about this much is reprocessed, and an event
    waits up to this long before it can move a threshold.
    """


class Service(Section):
    start_at: Literal["beginning", "end"] = "beginning"
    """`"end"` skips the history of a topic that is read for the first time."""
    on_lost_offsets: Literal["stop", "continue"] = "stop"
    """`"continue"` goes on when retention has removed unread records."""
    outage_timeout: Seconds = 300.0
    """How long to wait for Kafka or Schema Registry before exiting. At start, the wait for Kafka is
    at most 30 seconds.
    """
    fencing: bool = True
    """Whether to write through transactions, so that a new service stops the old one. See
    docs/kafka.md#fencing.
    """
    record: bool = True
    """Whether to keep the record that `rcps-ops report` reads. See
    docs/limits-and-reports.md#the-record.
    """


class Limits(Section):
    max_message_bytes: Count = 16 * 2**20
    """A larger message is dead-lettered."""
    max_payload_bytes: Count = 900_000
    """An event with a larger payload is dead-lettered, so send a link. The limit is lower if the
    producer or a topic takes less.
    """
    max_classes: Count = 2**20
    """An event with more scores or features is dead-lettered."""
    max_rows: Count = 100_000
    """A record that a mapping would split into more rows is dead-lettered."""
    max_models: Count = 5000
    """Messages for further models and versions are dead-lettered. With several processes, the limit
    applies to the models that each process reads events for.
    """
    max_parked_labels: Count = 20_000
    """Each model holds (parks) this many labels that came before their events, and at most 32 MiB
    of them. The oldest are dropped.
    """
    remembered_ids: Count = 100_000
    """Each model remembers this many ids. An older duplicate counts as a new event."""
