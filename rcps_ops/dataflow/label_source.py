"""The reader of the labels topics and the control topic."""

import logging
from collections.abc import Iterator
from typing import Any

from rcps_ops.dataflow.decode.records import Records
from rcps_ops.dataflow.processor.commands import read_command
from rcps_ops.dataflow.processor.inputs import LabelWatermark
from rcps_ops.dataflow.source import KafkaSourcePartition
from rcps_ops.io.kafka.metadata_poller import MetadataSnapshot

log = logging.getLogger(__name__)


class LabelSourcePartition(KafkaSourcePartition):
    """Also reads operators' commands, and says up to what time the labels have been read."""

    _target: MetadataSnapshot | None = None
    """The topics' ends at some time. Once they have been read, that time is the watermark."""

    def _on_new_offsets(self) -> None:
        self._target = None

    def _on_durable(self) -> list[Any]:
        items = super()._on_durable()
        self._target = self._target or self._metadata
        target = self._target
        # A label behind someone's open transaction cannot be read yet, but it has been written.
        if target and all(
            self._partition_reader.has_read(topic, target.topics[topic].high_watermarks)
            for topic in self._source_state.config.topics.all_labels
        ):
            self._target = None
            items.append(LabelWatermark(target.time))
        return items

    def _wrap(self, blocks: Iterator[Records]) -> Iterator[Any]:
        control = self._source_state.config.topics.control
        for records in blocks:
            labels = Records(record for record in records if record.topic() != control)
            if labels:
                yield labels
            for record in (record for record in records if record.topic() == control):
                try:
                    yield read_command(record.value() or b"")
                except ValueError as error:
                    log.warning("Ignoring offset %s of %r: %s", record.offset(), control, error)
