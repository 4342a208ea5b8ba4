"""Read topics to their end, and then whatever is added."""

from collections.abc import Iterator, Sequence

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import make_consumer
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.reading import raise_if_unreadable, read_to_end


class TopicTailer:
    """Joins no group and commits nothing. Topics and partitions may appear later."""

    def __init__(self, admin: KafkaAdmin, topics: Sequence[str], outage_timeout: float) -> None:
        self._admin, self._topics, self._outage_timeout = admin, topics, outage_timeout
        self._next: dict[tuple[str | None, int | None], int] = {}
        self._assigned: set[tuple[str, int]] = set()
        self._watch: MetadataPoller | None = None
        self._consumer = make_consumer(admin.properties, group_id="rcps-ops-annotation")

    def catch_up(self) -> Iterator[Message]:
        """All that the topics hold now, one topic after the other."""
        for topic in self._topics:
            for record in read_to_end(self._admin, topic):
                self._next[topic, record.partition()] = (record.offset() or 0) + 1
                yield record

    def news(self) -> Iterator[Message]:
        """What has come since, without waiting."""
        self._watch = self._watch or MetadataPoller(
            self._admin, [], self._topics, self._outage_timeout
        )
        self._watch.check()
        places = {(topic, at) for topic, ends in self._watch.latest.ends.items() for at in ends}
        for place in places - self._assigned:
            self._assign(place, self._next.get(place, OFFSET_BEGINNING))
        for record in self._consumer.consume(10_000, 0):
            if (error := record.error()) is None:
                yield record
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:  # retention has overtaken us
                place = (record.topic() or "", record.partition() or 0)
                self._consumer.incremental_unassign([TopicPartition(*place)])
                self._assign(place, OFFSET_BEGINNING)
            else:
                raise_if_unreadable(record, error)

    def _assign(self, place: tuple[str, int], offset: int) -> None:
        self._consumer.incremental_assign([TopicPartition(*place, offset)])
        self._assigned.add(place)

    def close(self) -> None:
        if self._watch:
            self._watch.stop()
        self._consumer.close()
