"""Ask a running service, through Kafka, to start new generations."""

import time
from collections.abc import Iterator
from contextlib import suppress

import msgspec
from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.dataflow.controller.inputs import Reset
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin
from rcps_ops.io.kafka.clients import ClientErrorTracker, make_admin
from rcps_ops.io.kafka.published import read_published
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import ThresholdUpdate, split_key

_LOOK_AGAIN_SECONDS = 0.5


def reset_model(config: Config, name: str, timeout: float) -> Iterator[ThresholdUpdate]:
    """Gives each version's new threshold, once the service has published it."""
    model, topics = split_key(name)[0], config.topics
    if find_model(config.models, model) is None:
        sections = ", ".join(map(repr, config.models))
        raise ConfigError(f"the model {model!r} has no configuration: there are {sections}")
    admin, codec = KafkaAdmin(config.kafka), make_codec(config)
    admin.connect(min(config.service.outage_timeout, TIMEOUT))
    published = read_published(admin, topics.thresholds, codec)
    versions = {key: update for key, update in published.items() if update.model == model}
    ending = {key: update.generation for key, update in versions.items() if name in (key, model)}
    if not ending:
        others = f", only {', '.join(map(repr, sorted(versions)))}" if versions else ""
        raise RcpsOpsError(
            f"nothing to reset: {topics.thresholds} has no threshold for {name!r}{others}"
        )

    _create_with_one_partition(admin, topics.control)
    writer = Writer(config.kafka, TIMEOUT)
    for key, generation in ending.items():
        writer.send(topics.control, key, msgspec.json.encode(Reset(key, generation)))
    writer.flush()

    deadline = time.monotonic() + timeout
    while ending:
        if time.monotonic() > deadline:
            raise RcpsOpsError(
                f"the service has not reset {', '.join(map(repr, sorted(ending)))} within "
                f"{timeout:g} s. The request stays on {topics.control}, and takes effect when "
                "the service reads it. Check that it runs, and that it may read that topic"
            )
        time.sleep(_LOOK_AGAIN_SECONDS)
        for key, update in sorted(read_published(admin, topics.thresholds, codec).items()):
            if key in ending and update.generation > ending[key]:
                del ending[key]
                yield update


def _create_with_one_partition(admin: KafkaAdmin, topic: str) -> None:
    if not admin.partitions(topic):
        client = make_admin(admin.properties, ClientErrorTracker())
        with suppress(KafkaException):
            client.create_topics([NewTopic(topic, 1, -1)], request_timeout=TIMEOUT)[topic].result()
        admin.create_if_missing(topic)  # waits for it to appear, or says why it cannot
