"""Kafka as a Bytewax sink that is part of the checkpoint's commit condition.

1. Outputs are produced as they come, so a request or a threshold waits for nothing.
2. At the end of an epoch, `snapshot` returns only when Kafka has acknowledged them all.
3. Bytewax then stores the epoch's offsets and wealth together.

A crash before step 3 replays the epoch: an output may be repeated, and never lost.
"""

from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.dataflow.controller.model_controller import Output
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import DeadLetter, ThresholdUpdate


class _Outputs(StatefulSinkPartition[Output, None]):
    def __init__(self, config: Config, codec: Codec, writer: Writer) -> None:
        self._config, self._codec, self._writer = config, codec, writer

    def _address(self, output: Output) -> tuple[str, str | None]:
        topics = self._config.topics
        if isinstance(output, DeadLetter):
            return topics.dead_letters, None
        if isinstance(output, ThresholdUpdate):
            return topics.thresholds, output.key
        model = find_model(self._config.models, output.model)
        return (model and model.requests_topic) or topics.requests, output.request_id

    def write_batch(self, values: list[Output]) -> None:
        for output in values:
            topic, key = self._address(output)
            self._writer.send(topic, key, self._codec.write(topic, output))
        self._writer.check()

    def snapshot(self) -> None:
        self._writer.flush()


class KafkaSink(FixedPartitionedSink[Output, None]):
    """One part, so that a model's thresholds keep their order."""

    def __init__(self, config: Config, codec: Codec, writer: Writer) -> None:
        self._part = _Outputs(config, codec, writer)

    def list_parts(self) -> list[str]:
        return ["outputs"]

    def build_part(self, step_id: str, for_part: str, resume_state: None) -> _Outputs:
        return self._part
