"""The configuration file."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from rcps_ops.config.formats import Formats
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.monitoring import Monitoring
from rcps_ops.config.sections import Limits, Service, State, Topics
from rcps_ops.config.values import Section


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    # Without quotes, TOML reads bootstrap.servers as a nested table.
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, ",".join(map(str, value))
        else:
            yield prefix + key, str(value).lower() if isinstance(value, bool) else str(value)


class Config(Section):
    kafka: dict[str, str] = Field(repr=False)
    topics: Topics = Topics()
    state: State = State()
    service: Service = Service()
    limits: Limits = Limits()
    formats: Formats = Formats()
    monitoring: Monitoring = Monitoring()
    label_studio: LabelStudio | None = None
    models: dict[str, ModelConfig]

    @field_validator("kafka", mode="before")
    @classmethod
    def _as_properties(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        properties = dict(_flattened(table))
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
        if versioned := [name for name in models if "@" in name]:
            raise ValueError(
                f"leave the version out of {versioned[0]!r}: a section covers them all"
            )
        return models

    @property
    def request_topics(self) -> list[str]:
        own = {model.requests_topic or self.topics.requests for model in self.models.values()}
        return sorted(own)

    @property
    def output_topics(self) -> list[str]:
        return [*self.request_topics, self.topics.dead_letters, self.topics.thresholds]

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        topics = self.topics
        names = [*topics.events, *topics.all_labels, *self.output_topics, topics.record]
        if shared := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"topics: {shared[0]!r} is named twice; give each use its own topic")
        return self
