"""Everything between Kafka and the `calibrate` operator."""

from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream

from rcps_ops.config import Config
from rcps_ops.dataflow.context import Host
from rcps_ops.dataflow.operator import CalibrateOut
from rcps_ops.dataflow.sink import KafkaSink
from rcps_ops.dataflow.source import EVENT_LANES, KafkaSource, LabelLane, Lane, Reading
from rcps_ops.io.kafka.admin import Cluster
from rcps_ops.io.kafka.commits import Committer
from rcps_ops.io.kafka.metadata_poller import Watch
from rcps_ops.io.kafka.published import locate_published
from rcps_ops.io.kafka.topics import create_topics, fitted_to_kafka
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import make_codec

_FIRST_CONTACT_SECONDS = 30.0


class KafkaIO:
    """Connects, creates the missing topics, and reads the thresholds already published.

    `events` and `labels` are sources, `host` goes to `calibrate`, and `publish` writes its output.
    """

    def __init__(self, config: Config, *, _state_is_new: bool = False) -> None:
        topics, patience = config.topics, config.service.outage_timeout
        cluster = Cluster(config.kafka)
        cluster.connect(min(patience, _FIRST_CONTACT_SECONDS))
        create_topics(cluster, config)
        config = fitted_to_kafka(cluster, config)
        codec = make_codec(config)
        published = locate_published(cluster, topics.thresholds, codec)
        self.host = Host(
            limits=config.limits,
            codec=codec,
            published={key: update for key, (_, update) in published.items()},
            state_is_new=_state_is_new,
            reads_kafka=True,
        )
        watch = Watch(cluster, [*topics.events, topics.labels], [topics.control], patience)
        self.reading = Reading(config, watch, self.host.active_keys)
        self.events = KafkaSource(self.reading, topics.events, Lane, EVENT_LANES)
        self.labels = KafkaSource(self.reading, [topics.labels, topics.control], LabelLane, 1)
        self._committer = Committer(config.kafka, self.reading.positions)
        writer = Writer(config.kafka, patience, self.reading.stopping)
        homes = {key: number for key, (number, _) in published.items()}
        writer.keep_keys_in_place(topics.thresholds, homes)
        self._sink = KafkaSink(config, codec, writer)

    def publish(self, step_id: str, out: CalibrateOut) -> None:
        outputs: Stream[Any] = op.merge(
            f"{step_id}_merge", out.requests, out.thresholds, out.rejected
        )
        keyed = op.flat_map_batch(f"{step_id}_key", outputs, _with_one_key)
        op.output(step_id, keyed, self._sink)

    def stop(self) -> None:
        """End the flow after a last checkpoint. Safe to call from a signal handler."""
        self.reading.stopping.set()

    def finish(self) -> None:
        """Call when the flow has ended without an error, so that its last snapshot is durable."""
        self.reading.watch.stop()
        self.reading.positions.update(self.reading.snapshotted)
        self._committer.stop()


def _with_one_key(outputs: list[Any]) -> list[tuple[str, Any]]:
    return [("outputs", output) for output in outputs]
