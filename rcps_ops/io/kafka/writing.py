"""A producer that never loses a message in silence."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TopicDeniedError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_producer

STOP_GRACE_SECONDS = 10.0  # well within the 30 s that Kubernetes gives before SIGKILL
STOPPED_IN_OUTAGE = (
    "stopped while Kafka was not taking messages. Nothing is lost: "
    "the next start goes on from the last checkpoint"
)
_ANY_PARTITION = -1
_METADATA_SECONDS = 2.0
_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
_MISSING = (
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
)


class Record(NamedTuple):
    topic: str
    key: str | None
    value: bytes | None


class Writer:
    """Sends messages in order. Any failed delivery raises `BrokerError` from a later call.

    `timeout` bounds every wait. It never lets a broker create a topic, which would then have the
    broker's default settings.
    """

    def __init__(
        self, properties: Properties, timeout: float = 300, transactional_id: str | None = None
    ) -> None:
        self._errors = ClientErrorTracker()
        settings = {**properties, "allow.auto.create.topics": False}
        self._producer = make_producer(settings, self._errors, timeout, transactional_id)
        self._timeout = timeout
        self._failure: BrokerError | None = None
        self._partition_by_key: dict[str | None, dict[str, int]] = {}
        self._last_topic: str | None = None
        self.acknowledged_at = 0.0
        """When Kafka last acknowledged a message, by `time.monotonic`."""

    def fetch_metadata(self, topics: Iterable[str]) -> None:
        """Without this, the first message for a topic can wait a second for its metadata."""
        for topic in topics:
            with suppress(KafkaException):  # a write reports whatever is wrong
                self._producer.list_topics(topic, timeout=_METADATA_SECONDS)

    def pin_keys_to_partitions(self, topic: str, partitions: Mapping[str, int]) -> None:
        """Keep each key on its partition in `partitions`, or else on the first that it lands on.

        Added partitions would move it, and leave a stale last message behind for ever.
        """
        self._partition_by_key[topic] = dict(partitions)

    def continue_from(self, earlier: "Writer") -> None:
        """Keep keys on the partitions where `earlier` has put them."""
        self._partition_by_key = earlier._partition_by_key

    def _describe(self, error: KafkaError, topic: str | None) -> BrokerError:
        # A client that may write to no topic at all is refused as a whole.
        if error.code() in _DENIED:
            return TopicDeniedError(str(topic), "write to")
        cause = error.str()
        if error.code() in (KafkaError._MSG_TIMED_OUT, KafkaError._TIMED_OUT):
            cause = f"gave up after {self._timeout:g} s; {self._errors.explain()}"
        elif error.code() in _MISSING:
            cause = "the topic does not exist. Create it, or start the service, which creates it"
        elif error.code() == KafkaError.MSG_SIZE_TOO_LARGE:
            cause += (
                ". Raise the topic's max.message.bytes, or keep batch.size under [kafka] and "
                "max_payload_bytes under [limits] below it"
            )
        return BrokerError(f"Kafka did not take a message for the topic {topic!r}: {cause}")

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failure = self._failure or self._describe(error, message.topic())
            return
        self.acknowledged_at = time.monotonic()
        self._errors.error = None
        pinned = self._partition_by_key.get(message.topic())
        if pinned is not None:
            pinned[(message.key() or b"").decode()] = message.partition() or 0

    def _partition_for(self, topic: str, key: str | None) -> int:
        pinned = self._partition_by_key.get(topic)
        if pinned is None or key is None:
            return _ANY_PARTITION
        if pinned.get(key) == _ANY_PARTITION:
            self.flush()  # its first message is still on the way
        return pinned.setdefault(key, _ANY_PARTITION)

    def send(self, topic: str, key: str | None, value: bytes | None) -> None:
        partition = self._partition_for(topic, key)
        self._last_topic = topic
        while True:
            try:
                self._producer.produce(topic, value, key, partition, on_delivery=self._on_delivery)
                return
            except BufferError:
                queued = len(self._producer)
                if not queued:
                    raise BrokerError(
                        f"a message for the topic {topic!r} is larger than the producer's "
                        "queue: raise queue.buffering.max.kbytes"
                    ) from None
                self._wait_until_fewer_than(queued)
            except KafkaException as failure:
                self.check()
                raise self._describe(failure.args[0], topic) from None

    def check(self, timeout: float = 0) -> None:
        try:
            self._producer.poll(timeout)
        except KafkaException as failure:
            self._failure = self._failure or self._describe(failure.args[0], self._last_topic)
        if self._failure:
            raise self._failure

    def _wait_until_fewer_than(self, count: int) -> None:
        self.check()
        while len(self._producer) >= count:
            self.check(timeout=0.05)

    def flush(self) -> None:
        """Return only once every message sent has been acknowledged."""
        self._wait_until_fewer_than(1)

    def write(self, records: Sequence[Record]) -> None:
        """Send a batch, and wait until it has been acknowledged."""
        for record in records:
            self.send(*record)
        self.flush()

    def heartbeat(self) -> None:
        """Raise if this writer can no longer write. For when there is nothing to write."""
        self.check()
