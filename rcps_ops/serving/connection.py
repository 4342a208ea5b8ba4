"""Check the arguments that the subscriber and the publisher share, and build their codec."""

from rcps_ops.config.formats import Formats
from rcps_ops.config.sections import Limits
from rcps_ops.errors import ConfigError
from rcps_ops.io.kafka.clients import Properties
from rcps_ops.io.serialization import Codec


def check_brokers(properties: Properties) -> None:
    if not properties.get("bootstrap.servers"):
        raise ConfigError('add the brokers, as in {"bootstrap.servers": "localhost:9092"}')


def codec_for(topic: str, format: str, registry: Properties | None, outage_timeout: float) -> Codec:
    if format not in ("json", "avro", "json-schema"):
        raise ConfigError(f'format must be "json", "avro" or "json-schema", not {format!r}')
    if (format != "json") != bool(registry) or (registry and "url" not in registry):
        raise ConfigError('registry={"url": ...} goes with the formats "avro" and "json-schema"')
    formats = {"registry": registry or {}, "topics": {topic: {"format": format}}}
    return Codec(Limits(), Formats.model_validate(formats), outage_timeout)
