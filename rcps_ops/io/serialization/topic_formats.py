"""Check that each topic's format suits what the configuration uses the topic for."""

from rcps_ops.config import Config
from rcps_ops.config.formats import EACH_ROW, TopicFormat
from rcps_ops.config.models import find_model
from rcps_ops.errors import ConfigError
from rcps_ops.messages import Label, ScoredEvent
from rcps_ops.messages.assembly import OUTPUTS


def validate_topic_formats(config: Config) -> None:
    for name, topic in config.formats.topics.items():
        fault = _fault(config, name, topic)
        if fault:
            raise ConfigError(f'formats.topics."{name}": {fault}')


def _fault(config: Config, name: str, topic: TopicFormat) -> str | None:
    inputs = config.input_topics
    outputs = config.output_topics
    if name in outputs:
        if topic.format == "protobuf":
            return "Protobuf is only read, and the service writes this topic: use another format"
        return "only events and labels can be mapped" if topic.is_mapped else None
    if name not in inputs:
        return f"this topic is not used. The topics are {', '.join(inputs + outputs)}"
    kind = Label if name in config.topics.all_labels else ScoredEvent
    role = "labels" if kind is Label else "events"
    locations = topic.fields.model_dump(exclude_none=True)
    for field in locations:
        if field not in kind.model_fields:
            return f"{role} have no {field}: remove fields.{field}"
    if topic.splits_records:
        # Otherwise every row would get the same score, or the same label.
        values = [name for name in (*OUTPUTS, "label") if name in locations]
        if not values or any(EACH_ROW not in locations[name] for name in values):
            field = "label" if kind is Label else "score"
            return f"a mapping that splits records needs [*] in the location of the {field}"
    if topic.model and ("@" in topic.model or not find_model(config.models, topic.model)):
        return f"model must be a name that has a [models] section, not {topic.model!r}"
    return None
