"""Ask a running service, through Kafka, to start new generations."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import msgspec
from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.dataflow.controller.inputs import Reset
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin
from rcps_ops.io.kafka.clients import ClientErrorTracker, make_admin
from rcps_ops.io.kafka.published import read_published
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import ThresholdUpdate, model_key, split_key
from rcps_ops.messages.titles import title_of
from rcps_ops.service.wording import listed

_POLL_SECONDS = 0.5


def reset_model(
    config: Config,
    key: str,
    timeout: float,
    *,
    name: str | None = None,
    segment: str | None = None,
) -> Iterator[ThresholdUpdate]:
    """Reset the thresholds of a model or of one version, and give each as it is published.

    `name` and `segment` narrow the choice. An empty one selects the thresholds that have none.
    """
    model_name, topics = split_key(key)[0], config.topics
    if (model := find_model(config.models, model_name)) is None:
        sections = ", ".join(map(repr, config.models))
        raise ConfigError(f"the model {model_name!r} has no configuration: there are {sections}")
    admin, codec = KafkaAdmin(config.kafka), make_codec(config)
    admin.connect(min(config.service.outage_timeout, TIMEOUT))
    # The topic keeps thresholds that have left the configuration, and no service would reset those.
    updates = [
        update
        for update in read_published(admin, topics.thresholds, codec).values()
        if update.model == model_name and _is_configured(model, update)
    ]
    if not updates:
        raise RcpsOpsError(f"nothing to reset: {topics.thresholds} has no threshold for {key!r}")
    if key != model_name:
        updates = _narrow(updates, _version_key, key, "for")
    if name is not None:
        updates = _narrow(updates, lambda update: update.name or "", name, "named")
    if segment is not None:
        updates = _narrow(updates, lambda update: update.segment or "", segment, "for the segment")
    # In track a segment starts from the overall threshold, so that one is reset first.
    updates.sort(key=lambda update: (_version_key(update), update.segment or "", update.name or ""))

    _create_with_one_partition(admin, topics.control)
    writer = Writer(config.kafka, TIMEOUT)
    for update in updates:
        request = Reset(update.key, update.generation)
        writer.send(topics.control, update.key, msgspec.json.encode(request))
    writer.flush()

    ending, deadline = {update.key: update for update in updates}, time.monotonic() + timeout
    while ending:
        if time.monotonic() > deadline:
            raise RcpsOpsError(
                f"the service has not reset {listed(list(map(title_of, ending.values())))} within "
                f"{timeout:g} s. The request stays on {topics.control}, and takes effect when "
                "the service reads it. Check that it runs, and that it may read that topic"
            )
        time.sleep(_POLL_SECONDS)
        published = read_published(admin, topics.thresholds, codec)
        for old in list(ending.values()):
            if (new := published.get(old.key)) and new.generation > old.generation:
                del ending[old.key]
                yield new


def _version_key(update: ThresholdUpdate) -> str:
    return model_key(update.model, update.model_version)


def _is_configured(model: ModelConfig, update: ThresholdUpdate) -> bool:
    has_segment = model.segments is True or update.segment in (None, *(model.segments or ()))
    return has_segment and update.name in model.all_thresholds


def _narrow(
    updates: list[ThresholdUpdate], part: Callable[[ThresholdUpdate], str], wanted: str, words: str
) -> list[ThresholdUpdate]:
    if chosen := [update for update in updates if part(update) == wanted]:
        return chosen
    others = [repr(each) for each in sorted(set(map(part, updates))) if each]
    only = f", only {listed(others)}" if others else ""
    raise RcpsOpsError(f"nothing to reset: there is no threshold {words} {wanted!r}{only}")


def _create_with_one_partition(admin: KafkaAdmin, topic: str) -> None:
    if not admin.partitions(topic):
        client = make_admin(admin.properties, ClientErrorTracker())
        with suppress(KafkaException):
            client.create_topics([NewTopic(topic, 1, -1)], request_timeout=TIMEOUT)[topic].result()
        admin.create_if_missing(topic)  # waits for it to appear, or says why it cannot
