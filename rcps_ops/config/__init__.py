"""The configuration file."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from rcps_ops.config.formats import Formats
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.monitoring import Monitoring
from rcps_ops.config.sections import Limits, Service, State, Topics
from rcps_ops.config.values import Section, flattened


class Config(Section):
    """The whole file, with an attribute for each section."""

    kafka: dict[str, str] = Field(repr=False)
    """Any librdkafka properties, of which `"bootstrap.servers"` is required. See docs/kafka.md."""
    topics: Topics = Topics()
    """The service creates missing topics, and makes the thresholds topic compacted."""
    state: State = State()
    """Where and how often the evidence and the offsets are stored."""
    service: Service = Service()
    """How the service reads and writes Kafka."""
    limits: Limits = Limits()
    """Bounds on memory. Three more are fixed, and lead to a dead letter: 64 levels of nesting,
    4,000 digits in a number, and 512 characters in a name or an id.
    """
    formats: Formats = Formats()
    """Topics that are not plain JSON in our own shape. See docs/existing-topics.md."""
    monitoring: Monitoring = Monitoring()
    """The endpoints and the log. See docs/monitoring.md."""
    label_studio: LabelStudio | None = None
    """The server that `rcps-ops bridge label-studio` uses. See docs/annotation.md."""
    models: dict[str, ModelConfig]
    """A section for each model's name, or for a pattern with `*`, `?` or `[…]`. A name beats a
    pattern, and an earlier pattern beats a later one. Every model and version that matches is
    calibrated on its own.
    """

    @field_validator("kafka", mode="before")
    @classmethod
    def _as_properties(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        properties = dict(flattened(table))
        if not properties.get("bootstrap.servers"):
            raise ValueError('add the brokers, as in "bootstrap.servers" = "localhost:9092"')
        uses_sasl = properties.get("security.protocol", "").lower().startswith("sasl")
        if not uses_sasl and any(key.startswith("sasl.") for key in properties):
            raise ValueError(
                'the sasl settings would be ignored: add "security.protocol" = "SASL_SSL"'
            )
        return properties

    @field_validator("models")
    @classmethod
    def _are_named_well(cls, models: dict[str, ModelConfig]) -> dict[str, ModelConfig]:
        if not models:
            raise ValueError("add a section such as [models.my-model], with risk and target_risk")
        versioned = [name for name in models if "@" in name]
        if versioned:
            raise ValueError(
                f"leave the version out of {versioned[0]!r}: a section covers them all"
            )
        return models

    @property
    def input_topics(self) -> list[str]:
        return [*self.topics.events, *self.topics.all_labels]

    @property
    def request_topics(self) -> list[str]:
        own = {model.requests_topic or self.topics.requests for model in self.models.values()}
        return sorted(own)

    @property
    def output_topics(self) -> list[str]:
        return [*self.request_topics, self.topics.dead_letters, self.topics.thresholds]

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        names = [*self.input_topics, *self.output_topics, self.topics.record]
        shared = [name for name in names if names.count(name) > 1]
        if shared:
            raise ValueError(f"topics: {shared[0]!r} is named twice; give each use its own topic")
        return self
