"""A producer that never loses a message in silence."""

import threading
import time
from collections.abc import Mapping

from confluent_kafka import KafkaError, KafkaException, Message

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TopicDeniedError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_producer

_ANY_PARTITION = -1
_GRACE_SECONDS = 10.0  # well within the 30 s that Kubernetes gives before SIGKILL
_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)


class Writer:
    """Any failed delivery raises `BrokerError` from a later call.

    `timeout` bounds every wait. Once `stopping` is set, a silent broker gets only a few seconds.
    """

    def __init__(
        self, properties: Properties, timeout: float = 300, stopping: threading.Event | None = None
    ) -> None:
        self._errors = ClientErrorTracker()
        self._producer = make_producer(properties, self._errors, timeout)
        self._timeout, self._stopping = timeout, stopping or threading.Event()
        self._failure: BrokerError | None = None
        self._homes: dict[str | None, dict[str, int]] = {}
        self._last_topic: str | None = None
        self._heard_at = 0.0

    def pin_keys_to_partitions(self, topic: str, homes: Mapping[str, int]) -> None:
        """Keep each key on the partition in `homes`, or else on the one that it first lands on.

        Added partitions would move it, and leave a stale last message behind for ever.
        """
        self._homes[topic] = dict(homes)

    def _describe(self, error: KafkaError, topic: str | None) -> BrokerError:
        # A client that may write to no topic at all is refused as a whole.
        if error.code() in _DENIED:
            return TopicDeniedError(str(topic), "write to")
        cause = error.str()
        if error.code() == KafkaError._MSG_TIMED_OUT:
            cause = f"gave up after {self._timeout:g} s; {self._errors.explain()}"
        return BrokerError(f"Kafka did not take a message for the topic {topic!r}: {cause}")

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failure = self._failure or self._describe(error, message.topic())
            return
        self._heard_at, self._errors.error = time.monotonic(), None
        if (homes := self._homes.get(message.topic())) is not None:
            homes[(message.key() or b"").decode()] = message.partition() or 0

    def _partition_for(self, topic: str, key: str | None) -> int:
        if (homes := self._homes.get(topic)) is None or key is None:
            return _ANY_PARTITION
        if homes.get(key) == _ANY_PARTITION:
            self.flush()  # its first message is still on the way
        return homes.setdefault(key, _ANY_PARTITION)

    def send(self, topic: str, key: str | None, value: bytes | None) -> None:
        partition, self._last_topic = self._partition_for(topic, key), topic
        while True:
            try:
                self._producer.produce(topic, value, key, partition, on_delivery=self._on_delivery)
                return
            except BufferError:
                if not (queued := len(self._producer)):
                    raise BrokerError(
                        f"a message for the topic {topic!r} is larger than the producer's "
                        "queue: raise queue.buffering.max.kbytes"
                    ) from None
                self._wait_until_fewer_than(queued)
            except KafkaException as failure:
                self.check()
                raise self._describe(failure.args[0], topic) from None

    def check(self, wait: float = 0) -> None:
        try:
            self._producer.poll(wait)
        except KafkaException as failure:
            self._failure = self._failure or self._describe(failure.args[0], self._last_topic)
        if self._failure:
            raise self._failure

    def _wait_until_fewer_than(self, count: int) -> None:
        self._heard_at = time.monotonic()
        self.check()
        while len(self._producer) >= count:
            self.check(wait=0.05)
            if self._stopping.is_set() and time.monotonic() - self._heard_at > _GRACE_SECONDS:
                raise BrokerError(
                    "stopped while Kafka was not taking messages. Nothing is lost: "
                    "the next start goes on from the last checkpoint"
                )

    def flush(self) -> None:
        """Return only once every message sent has been acknowledged."""
        self._wait_until_fewer_than(1)
