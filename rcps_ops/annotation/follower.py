"""Read topics to their end, and then whatever is added."""

from collections.abc import Iterator, Sequence

from confluent_kafka import Message

from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.reading import poll_until
from rcps_ops.io.kafka.tailer import TopicTailer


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
            yield from poll_until(self._tailer, topic, offsets.ends)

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
