"""Kafka as a Bytewax sink that is part of the checkpoint's commit condition.

1. Outputs are written as they come, in short transactions that do not wait for a checkpoint.
2. At the end of an epoch, `snapshot` returns only when Kafka has committed them all.
3. Bytewax then stores the epoch's offsets and evidence together.

A crash before step 3 repeats the epoch: an output may be repeated, and is never lost.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any

from bytewax.outputs import (
    DynamicSink,
    FixedPartitionedSink,
    StatefulSinkPartition,
    StatelessSinkPartition,
)

from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.dataflow.processor.model_processor import Output
from rcps_ops.dataflow.processor.updates import ExplainedUpdate
from rcps_ops.io.kafka.outbox import Outbox
from rcps_ops.io.kafka.writing import Record
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate
from rcps_ops.messages.record import Change, Entry, encode


class KafkaSinkPartition(StatefulSinkPartition[Output, None]):
    """Encodes outputs and queues them for their topics."""

    def __init__(
        self,
        config: Config,
        codec: Codec,
        outbox: Outbox,
        published: dict[str, ThresholdUpdate],
        record_room: int | None,
    ) -> None:
        """`record_room` is the largest message for the record topic, or None to write none."""
        self._config = config
        self._codec = codec
        self._outbox = outbox
        self._record_room = record_room
        self._latest = published
        self._lock = threading.Lock()

    def _records(self, output: Output) -> Iterator[Record]:
        if isinstance(output, Entry):
            yield from self._for_record_topic(output)
        elif isinstance(output, ExplainedUpdate):
            yield self._record(output.plain)
            yield from self._for_record_topic(output.change)
        else:
            yield self._record(output)

    def _for_record_topic(self, message: Change | Entry) -> Iterator[Record]:
        if self._record_room is not None:
            for value in encode(message, self._record_room):
                yield Record(self._config.topics.record, message.key, value)

    def _record(self, output: LabelRequest | ThresholdUpdate | DeadLetter) -> Record:
        topics = self._config.topics
        key = None
        if isinstance(output, LabelRequest):
            model = find_model(self._config.models, output.model)
            topic = (model and model.requests_topic) or topics.requests
            key = output.request_id
        elif isinstance(output, ThresholdUpdate):
            topic = topics.thresholds
            key = output.key
            self._latest[key] = output
        else:
            topic = topics.dead_letters
        return Record(topic, key, self._codec.write(topic, output))

    def write_batch(self, values: list[Output]) -> None:
        with self._lock:
            self._outbox.put([record for output in values for record in self._records(output)])

    def republish(self) -> None:
        """Write every key's latest threshold again. Any thread may call this."""
        with self._lock:
            self._outbox.put([self._record(update) for update in list(self._latest.values())])

    def is_behind(self, update: ThresholdUpdate) -> bool:
        """Whether this update is of a later generation than any that this sink knows of."""
        own = self._latest.get(update.key)
        return own is None or own.generation < update.generation

    def snapshot(self) -> None:
        self._outbox.flush()


class KafkaSink(FixedPartitionedSink[Output, None]):
    """One partition, so that thresholds keep their order and a cluster has a single writer."""

    partition: KafkaSinkPartition | None = None
    """Set only in the process that writes."""

    def list_parts(self) -> list[str]:
        return ["outputs"] if self.partition else []

    def build_part(self, step_id: str, for_part: str, resume_state: None) -> KafkaSinkPartition:
        assert self.partition is not None
        return self.partition


class OnFirstWorker(DynamicSink[Any]):
    """Calls a function on worker 0 while the flow is built, and discards its input.

    Bytewax tells a worker its index nowhere else, and builds a partitioned sink only at its first
    output, which an idle service may never have.
    """

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function

    def build(self, step_id: str, worker_index: int, worker_count: int) -> "_Discard":
        if worker_index == 0:
            self._function()
        return _Discard()


class _Discard(StatelessSinkPartition[Any]):
    def write_batch(self, items: list[Any]) -> None:
        pass
