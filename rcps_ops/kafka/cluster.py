"""Questions and requests to the brokers about topics."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import ConfigResource, NewTopic, OffsetSpec, ResourceType

from rcps_ops.errors import BrokerError
from rcps_ops.kafka.clients import Properties, Trouble, make_admin

TIMEOUT = 20.0


class TopicDeniedError(BrokerError):
    def __init__(self, topic: str, action: str) -> None:
        super().__init__(
            f"Kafka denies this client the right to {action} the topic {topic!r}: grant it"
        )


class Cluster:
    def __init__(self, properties: Properties) -> None:
        self.properties = properties
        self._trouble = Trouble()
        self._admin = make_admin(properties, self._trouble)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            self._admin.poll(0)
            cause = self._trouble.explain() if self._trouble.error else error.args[0].str()
            servers = self.properties.get("bootstrap.servers")
            raise BrokerError(f"cannot reach Kafka at {servers}: {cause}") from None
        self._admin.poll(0)
        self._trouble.error = None

    def connect(self, patience: float) -> None:
        """Wait for a broker to answer. A refused password or certificate ends the wait at once."""
        deadline = time.monotonic() + patience
        while True:
            try:
                with self._asking():
                    self._admin.list_topics(timeout=1.5)
                return
            except BrokerError:
                if self._trouble.is_refusal or time.monotonic() > deadline:
                    raise

    def partitions(self, topic: str, timeout: float = TIMEOUT) -> list[int]:
        """A missing topic has none."""
        with self._asking():
            found = self._admin.list_topics(topic, timeout=timeout).topics[topic]
        if found.error and found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise TopicDeniedError(topic, "describe")
        return sorted(found.partitions)

    def end_offsets(
        self, topic: str, partitions: Iterable[int], timeout: float = TIMEOUT
    ) -> dict[int, int]:
        """Where each partition ends, for a reader of committed records."""
        wanted = {TopicPartition(topic, number): OffsetSpec.latest() for number in partitions}
        if not wanted:
            return {}
        with self._asking():
            answers = self._admin.list_offsets(
                wanted, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=timeout
            )
            return {place.partition: answer.result().offset for place, answer in answers.items()}

    def settings(self, topic: str) -> dict[str, str]:
        """The topic's configuration, or nothing if the broker will not tell."""
        resource = ConfigResource(ResourceType.TOPIC, topic)
        answer = self._admin.describe_configs([resource], request_timeout=TIMEOUT)[resource]
        try:
            return {name: entry.value for name, entry in answer.result().items()}
        except KafkaException:
            return {}

    def create_if_missing(self, topic: str, settings: Mapping[str, str] | None = None) -> bool:
        """Create it with the broker's default partitions and replicas. Says whether it had to."""
        if self.partitions(topic):
            return False
        wanted = NewTopic(topic, -1, -1, config=dict(settings or {}))
        try:
            self._admin.create_topics([wanted], request_timeout=TIMEOUT)[topic].result()
        except KafkaException as failure:
            error = failure.args[0]
            if error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise BrokerError(
                    f"the topic {topic!r} is missing and cannot be created ({error.str()}): "
                    "create it, or grant this client that right"
                ) from None
        deadline = time.monotonic() + TIMEOUT
        while not self.partitions(topic):
            if time.monotonic() > deadline:
                raise BrokerError(f"the topic {topic!r} was created, but does not appear")
            time.sleep(0.05)
        return True
