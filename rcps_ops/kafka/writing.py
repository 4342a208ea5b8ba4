"""A producer that never loses a message in silence."""

from confluent_kafka import KafkaError, KafkaException, Message

from rcps_ops.errors import BrokerError
from rcps_ops.kafka.clients import Properties, Trouble, make_producer
from rcps_ops.kafka.cluster import TopicDeniedError


class Writer:
    """Any failed delivery raises `BrokerError` from a later call. `timeout` bounds every wait."""

    def __init__(self, properties: Properties, timeout: float = 300) -> None:
        self._trouble = Trouble()
        self._producer = make_producer(properties, self._trouble, timeout)
        self._failure: BrokerError | None = None

    def _describe(self, error: KafkaError, topic: str | None) -> BrokerError:
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return TopicDeniedError(str(topic), "write to")
        cause = error.str()
        if error.code() == KafkaError._MSG_TIMED_OUT:
            cause = f"it timed out; {self._trouble.explain()}"
        return BrokerError(f"Kafka did not take a message for the topic {topic!r}: {cause}")

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error is not None and self._failure is None:
            self._failure = self._describe(error, message.topic())

    def send(self, topic: str, key: str | None, value: bytes | None) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, on_delivery=self._on_delivery)
                return
            except BufferError:
                self.check(wait=0.1)
            except KafkaException as failure:
                self.check()
                raise self._describe(failure.args[0], topic) from None

    def check(self, wait: float = 0) -> None:
        try:
            self._producer.poll(wait)
        except KafkaException as failure:
            self._failure = self._failure or BrokerError(f"cannot write: {failure.args[0].str()}")
        if self._failure:
            raise self._failure

    def flush(self) -> None:
        """Return only once every message sent has been acknowledged."""
        self.check()
        while len(self._producer):
            self.check(wait=0.05)
