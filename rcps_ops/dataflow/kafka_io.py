"""Everything between Kafka and the `calibrate` operator."""

import logging
import threading
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream

from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.label_source import LabelSourcePartition
from rcps_ops.dataflow.operator import CalibrateOut
from rcps_ops.dataflow.own_topics import open_record
from rcps_ops.dataflow.sink import KafkaSink, KafkaSinkPartition, OnFirstWorker
from rcps_ops.dataflow.source import (
    EVENT_READERS,
    KafkaSource,
    KafkaSourcePartition,
    SourceState,
)
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.commits import Committer
from rcps_ops.io.kafka.fencing import Fence
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.outbox import Outbox
from rcps_ops.io.kafka.published import PublishedThresholds, read_published
from rcps_ops.io.kafka.topics import ThresholdsTopicMonitor, create_topics, fitted_to_kafka
from rcps_ops.io.kafka.writing import Record, Writer
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages.titles import title_of

log = logging.getLogger(__name__)

_FIRST_CONTACT_SECONDS = 30.0
_CHECKPOINTS_PER_ENTRY = 5


class KafkaIO:
    """The Kafka sources and sink of the service, for a dataflow of your own.

    Creating it connects to Kafka and creates the missing topics. Running a flow that calls
    `publish` fences any other service or flow with the same thresholds topic, which then exits.
    The processes of one Bytewax cluster count as one flow.

    Args:
        config: A configuration, from `load_config`.

    Attributes:
        events: The source of scored events, for `op.input`.
        labels: The source of labels and operators' commands, for `op.input`.
        host: What `calibrate` needs to know of Kafka. Pass it as `host`.

    Raises:
        ConfigError: A Kafka property or a format is wrong.
        BrokerError: Kafka cannot be reached, or refuses a topic.

    Example:
        >>> from bytewax.dataflow import Dataflow
        >>> from rcps_ops import load_config
        >>> from rcps_ops.dataflow import calibrate
        >>> def build():
        ...     config = load_config("rcps-ops.toml")
        ...     kafka, flow = KafkaIO(config), Dataflow("rcps_ops")
        ...     events = op.input("events", flow, kafka.events)
        ...     labels = op.input("labels", flow, kafka.labels)
        ...     out = calibrate("calibrate", events, labels, config.models, kafka.host)
        ...     kafka.publish("publish", out)
        ...     return flow
        >>> flow = build()  # doctest: +SKIP
    """

    def __init__(self, config: Config) -> None:
        topics = config.topics
        outage_timeout = config.service.outage_timeout
        admin = KafkaAdmin(config.kafka)
        admin.connect(min(outage_timeout, _FIRST_CONTACT_SECONDS))
        create_topics(admin, config)
        config = fitted_to_kafka(admin, config)
        stopping = threading.Event()
        codec = make_codec(config, stopping)
        self._published = PublishedThresholds(admin, topics.thresholds, codec)
        self.host = OperatorContext(
            limits=config.limits, codec=codec, published=self._published, reads_kafka=True
        )
        if config.service.record:
            self.host.record_seconds = _CHECKPOINTS_PER_ENTRY * config.state.checkpoint_interval
        optional = [topics.control, topics.thresholds]
        poller = MetadataPoller(admin, config.input_topics, optional, outage_timeout)
        self.source_state = SourceState(config, poller, self.host.active_keys, stopping)
        self.events = KafkaSource(
            self.source_state, topics.events, KafkaSourcePartition, EVENT_READERS
        )
        self.labels = KafkaSource(
            self.source_state, [*topics.all_labels, topics.control], LabelSourcePartition, 1
        )
        self._committer = Committer(config.kafka, self.source_state.positions)
        self._sink = KafkaSink()
        self._outbox: Outbox | None = None
        self._admin = admin
        self._fence = Fence(config)

    @property
    def _has_fencing(self) -> bool | None:
        """None in a process that does not write, and if the configuration wants no fencing."""
        return self._fence.is_active

    def publish(self, step_id: str, out: CalibrateOut) -> None:
        """Add the steps that write requests, thresholds, dead letters and the record.

        Args:
            step_id: Names the steps. Keep it the same across restarts.
            out: What `calibrate` returned.
        """
        # This step comes first, because the sink exists only in the process that has taken over.
        op.output(f"{step_id}_fence", out.thresholds, OnFirstWorker(self._take_over))
        streams: list[Stream[Any]] = [out.requests, out.thresholds, out.rejected, out.record]
        outputs = op.merge(f"{step_id}_merge", *filter(None, streams))
        keyed = op.flat_map_batch(f"{step_id}_key", outputs, _with_one_key)
        op.output(step_id, keyed, self._sink)

    def _take_over(self) -> None:
        """Become the only writer. No step of any worker runs before this has returned."""
        if self._outbox:
            return
        config = self.source_state.config
        poller = self.source_state.poller
        stopping = self.source_state.stopping
        topic = config.topics.thresholds
        record_room = open_record(self._admin, config)
        writer = self._fence.open_writer()
        if record_room is not None:
            writer.fetch_metadata([config.topics.record])
        # Only now can no other service add to the thresholds.
        self._published.read()
        writer.pin_keys_to_partitions(topic, self._published.partitions)
        self._remove_retired(writer)
        self._outbox = Outbox(writer, stopping, poller, config.service.outage_timeout)
        published = dict(self._published)
        sink = KafkaSinkPartition(config, self.host.codec, self._outbox, published, record_room)
        self._sink.partition = sink
        poller.on_poll = ThresholdsTopicMonitor(topic, poller.first, sink.republish)
        if self._fence.is_active is False:
            threading.Thread(target=self._fence_late, name="kafka-fence", daemon=True).start()

    def _remove_retired(self, writer: Writer) -> None:
        config = self.source_state.config
        tombstones = []
        for key, update in self._published.items():
            model = find_model(config.models, update.model)
            if model and model.retired.includes(update):
                log.info("%s: retired, so its threshold leaves the topic.", title_of(update))
                tombstones.append(Record(config.topics.thresholds, key, None))
        if tombstones:
            writer.write(tombstones)
            self._published.read()

    def _fence_late(self) -> None:
        try:
            self._fence.keep_trying(self._go_on_with, self.source_state.stopping)
        except Exception as error:  # whatever ends this thread must end the service too
            self.source_state.poller.fail(error)

    def _go_on_with(self, fenced: Writer) -> None:
        assert self._outbox and self._sink.partition
        topic = self.source_state.config.topics.thresholds
        # Subscribers would ignore this service for good behind another one's later generation.
        for key, update in read_published(self._admin, topic, self.host.codec).items():
            if self._sink.partition.is_behind(update):
                raise BrokerError(
                    f"another service published {key!r} on the topic {topic!r} while there was "
                    "no fencing. Run one service for each thresholds topic, and start it again"
                )
        self._outbox.replace_writer(fenced)

    def stop(self) -> None:
        """End the flow after a last checkpoint. Safe to call from a signal handler."""
        self.source_state.stopping.set()

    def finish(self) -> None:
        """Commit the last offsets and end the threads. Call it after a flow has ended cleanly."""
        self.source_state.poller.stop()
        if self._outbox:
            self._outbox.close()
        self.source_state.positions.update(self.source_state.snapshotted)
        self._committer.stop()


def _with_one_key(outputs: list[Any]) -> list[tuple[str, Any]]:
    return [("outputs", output) for output in outputs]
