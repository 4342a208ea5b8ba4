"""Everything between Kafka and the `calibrate` operator."""

from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream

from rcps_ops.config import Config
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.operator import CalibrateOut
from rcps_ops.dataflow.sink import KafkaSink
from rcps_ops.dataflow.source import (
    EVENT_READERS,
    KafkaSource,
    KafkaSourcePartition,
    LabelSourcePartition,
    SourceState,
)
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.commits import Committer
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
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
        topics, outage_timeout = config.topics, config.service.outage_timeout
        admin = KafkaAdmin(config.kafka)
        admin.connect(min(outage_timeout, _FIRST_CONTACT_SECONDS))
        create_topics(admin, config)
        config = fitted_to_kafka(admin, config)
        codec = make_codec(config)
        published = locate_published(admin, topics.thresholds, codec)
        self.host = OperatorContext(
            limits=config.limits,
            codec=codec,
            published={key: update for key, (_, update) in published.items()},
            state_is_new=_state_is_new,
            reads_kafka=True,
        )
        poller = MetadataPoller(
            admin, [*topics.events, topics.labels], [topics.control], outage_timeout
        )
        self.source_state = SourceState(config, poller, self.host.active_keys)
        self.events = KafkaSource(
            self.source_state, topics.events, KafkaSourcePartition, EVENT_READERS
        )
        self.labels = KafkaSource(
            self.source_state, [topics.labels, topics.control], LabelSourcePartition, 1
        )
        self._committer = Committer(config.kafka, self.source_state.positions)
        writer = Writer(config.kafka, outage_timeout, self.source_state.stopping)
        homes = {key: number for key, (number, _) in published.items()}
        writer.pin_keys_to_partitions(topics.thresholds, homes)
        self._sink = KafkaSink(config, codec, writer)

    def publish(self, step_id: str, out: CalibrateOut) -> None:
        outputs: Stream[Any] = op.merge(
            f"{step_id}_merge", out.requests, out.thresholds, out.rejected
        )
        keyed = op.flat_map_batch(f"{step_id}_key", outputs, _with_one_key)
        op.output(step_id, keyed, self._sink)

    def stop(self) -> None:
        """End the flow after a last checkpoint. Safe to call from a signal handler."""
        self.source_state.stopping.set()

    def finish(self) -> None:
        """Call when the flow has ended without an error, so that its last snapshot is durable."""
        self.source_state.poller.stop()
        self.source_state.positions.update(self.source_state.snapshotted)
        self._committer.stop()


def _with_one_key(outputs: list[Any]) -> list[tuple[str, Any]]:
    return [("outputs", output) for output in outputs]
