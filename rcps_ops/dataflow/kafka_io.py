"""Everything between Kafka and the `calibrate` operator."""

import logging
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream

from rcps_ops.config import Config
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.host import Host
from rcps_ops.dataflow.operator import CalibrateOut
from rcps_ops.dataflow.sink import KafkaSink
from rcps_ops.dataflow.source import EVENT_LANES, KafkaSource, LabelLane, Lane, Reading
from rcps_ops.formats import make_codec
from rcps_ops.kafka.cluster import Cluster
from rcps_ops.kafka.published import read_published
from rcps_ops.kafka.watch import Watch

log = logging.getLogger(__name__)

_ENVELOPE_BYTES = 8192  # the most that a request or a dead letter adds to its contents
_FIRST_CONTACT_SECONDS = 30.0


class KafkaIO:
    """Connects, creates the missing topics, and reads the thresholds already published.

    `events` and `labels` are sources, `host` goes to `calibrate`, and `publish` writes its output.
    """

    def __init__(self, config: Config, *, _state_is_new: bool = False) -> None:
        topics, patience = config.topics, config.service.outage_timeout
        cluster = Cluster(config.kafka)
        cluster.connect(min(patience, _FIRST_CONTACT_SECONDS))
        _create_topics(cluster, config)
        codec = make_codec(config)
        self.host = Host(
            limits=_limits_that_fit(cluster, config),
            codec=codec,
            published=read_published(cluster, topics.thresholds, codec),
            state_is_new=_state_is_new,
            reads_kafka=True,
        )
        watch = Watch(cluster, [*topics.events, topics.labels], [topics.control], patience)
        self.reading = Reading(config, watch)
        self.events = KafkaSource(self.reading, topics.events, Lane, EVENT_LANES)
        self.labels = KafkaSource(self.reading, [topics.labels, topics.control], LabelLane, 1)

    def publish(self, step_id: str, out: CalibrateOut) -> None:
        outputs: Stream[Any] = op.merge(
            f"{step_id}_merge", out.requests, out.thresholds, out.rejected
        )
        keyed = op.flat_map_batch(f"{step_id}_key", outputs, _with_one_key)
        op.output(step_id, keyed, KafkaSink(self.reading.config, self.host.codec))

    def stop(self) -> None:
        """End the flow after a last checkpoint. Safe to call from a signal handler."""
        self.reading.stopping.set()


def _with_one_key(outputs: list[Any]) -> list[tuple[str, Any]]:
    return [("outputs", output) for output in outputs]


def _create_topics(cluster: Cluster, config: Config) -> None:
    topics = config.topics
    for topic in (*topics.events, topics.labels, *config.request_topics, topics.dead_letters):
        if cluster.create_if_missing(topic):
            log.info("Created the topic %s.", topic)
            if topic in topics.events:
                log.warning("No events will come until your models write to %s.", topic)
    if cluster.create_if_missing(topics.thresholds, {"cleanup.policy": "compact"}):
        log.info("Created the topic %s, compacted.", topics.thresholds)
    elif cluster.settings(topics.thresholds).get("cleanup.policy", "compact") != "compact":
        log.warning(
            "Retention can delete the thresholds on %s: set its cleanup.policy to compact.",
            topics.thresholds,
        )


def _limits_that_fit(cluster: Cluster, config: Config) -> Limits:
    """Lower the payload limit to what the producer and the topics take."""
    sizes = [int(config.kafka.get("message.max.bytes", 1_000_000))]
    for topic in (*config.request_topics, config.topics.dead_letters):
        sizes.append(int(cluster.settings(topic).get("max.message.bytes", sizes[0])))
    room = max(min(sizes) - _ENVELOPE_BYTES, min(sizes) // 2)
    if room >= config.limits.max_payload_bytes:
        return config.limits
    log.warning("Payloads are limited to %d bytes, which is what Kafka takes.", room)
    return config.limits.model_copy(update={"max_payload_bytes": room})
