"""Read a topic up to its present end, or follow topics beyond it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing

from confluent_kafka import Message

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.tailer import TopicTailer

_STALL_SECONDS = 60.0


def _poll_until(tailer: TopicTailer, topic: str, ends: Mapping[int, int]) -> Iterator[Message]:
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
        for record in _poll_until(tailer, topic, offsets.ends):
            if _is_before(record, offsets.ends):
                yield record


class TopicFollower:
    """Follows several topics, which may appear or gain partitions later."""

    def __init__(self, admin: KafkaAdmin, topics: Sequence[str], outage_timeout: float) -> None:
        self._admin = admin
        self._topics = topics
        self._outage_timeout = outage_timeout
        self._poller: MetadataPoller | None = None
        self._tailer = TopicTailer(admin.properties, fetch_wait_max_ms=100)

    def catch_up(self) -> Iterator[Message]:
        """All that the topics hold now. Each is read to its end before the next is begun."""
        for topic in self._topics:
            offsets = self._admin.topic_offsets(topic)
            self._tailer.follow(topic, offsets)
            yield from _poll_until(self._tailer, topic, offsets.ends)

    def poll(self) -> Iterator[Message]:
        """The records that have arrived since the last call, without waiting."""
        self._poller = self._poller or MetadataPoller(
            self._admin, [], self._topics, self._outage_timeout
        )
        self._poller.check()
        for topic, offsets in self._poller.latest.topics.items():
            self._tailer.follow(topic, offsets)
        yield from self._tailer.poll()

    def close(self) -> None:
        if self._poller:
            self._poller.stop()
        self._tailer.close()
