"""Read a topic up to its present end."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing

from confluent_kafka import Message

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.tailer import TopicTailer

_STALL_SECONDS = 60.0


def poll_until(tailer: TopicTailer, topic: str, ends: Mapping[int, int]) -> Iterator[Message]:
    """All that arrives until the tailer has reached `ends`, which may include later records."""
    deadline = time.monotonic() + _STALL_SECONDS
    while not tailer.has_reached(topic, ends):
        if time.monotonic() > deadline:
            raise BrokerError(f"cannot read the topic {topic!r}: {tailer.errors.explain()}")
        for record in tailer.poll(0.05):
            yield record
            if record.topic() == topic and _is_before(record, ends):
                deadline = time.monotonic() + _STALL_SECONDS


def _is_before(record: Message, ends: Mapping[int, int]) -> bool:
    return (record.offset() or 0) < ends.get(record.partition() or 0, 0)


def read_to_end(admin: KafkaAdmin, topic: str, last: int | None = None) -> Iterator[Message]:
    """Every message committed before the call, in order within each partition.

    `last` keeps to that many offsets at the end of each partition. A missing topic has no messages.
    """
    offsets = admin.topic_offsets(topic)
    if offsets.ends == offsets.low_watermarks:
        return
    with closing(TopicTailer(admin.properties, fetch_wait_max_ms=20)) as tailer:
        tailer.follow(topic, offsets, last)
        for record in poll_until(tailer, topic, offsets.ends):
            if _is_before(record, offsets.ends):
                yield record
