"""Questions and requests to the brokers about topics."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, NewTopic, OffsetSpec, ResourceType

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, group_of, make_admin
from rcps_ops.io.kafka.waiting import wait_until

TIMEOUT = 20.0
_FIRST_TRY_SECONDS = 1.5
_NO_TOPIC_ID = "A" * 22  # from brokers before Kafka 2.8

_Answer = TypeVar("_Answer")


class TopicDeniedError(BrokerError):
    def __init__(self, topic: str, action: str) -> None:
        super().__init__(
            f"Kafka denies this client the right to {action} the topic {topic!r}: grant it"
        )


@dataclass(frozen=True)
class TopicOffsets:
    """What a topic holds, as offsets by partition. A missing topic has no partitions."""

    topic_id: str | None = None
    """Changes when the topic is deleted and created again."""
    low_watermarks: dict[int, int] = field(default_factory=dict)
    ends: dict[int, int] = field(default_factory=dict)
    """As far as a reader of committed records can get: an open transaction holds it back."""
    high_watermarks: dict[int, int] = field(default_factory=dict)
    """The ends, counting what lies in and behind open transactions."""


def _names(operations: Iterable[Any] | None) -> set[str] | None:
    return None if operations is None else {operation.name for operation in operations}


class KafkaAdmin:
    """Describes and creates topics. It retries within a timeout, then raises `BrokerError`."""

    def __init__(self, properties: Properties) -> None:
        self.properties = properties
        self._errors = ClientErrorTracker()
        self._client = make_admin(properties, self._errors)
        self._pid = os.getpid()

    def _result(self, answer: Future[_Answer]) -> _Answer:
        wait_until(lambda: os.getpid() != self._pid or answer.done())
        # A greenlet that waits here is copied into a forked child, where no answer can come.
        if os.getpid() != self._pid:
            raise BrokerError("a Kafka client cannot be used after a fork")
        return answer.result()

    def _retry(self, request: Callable[[float], _Answer], timeout: float) -> _Answer:
        """Try until `timeout`, since a moving leader fails a few tries. A refusal ends it early."""
        deadline = time.monotonic() + timeout
        allowed = min(_FIRST_TRY_SECONDS, timeout)
        while True:
            try:
                answer = request(allowed)
            except KafkaException as error:
                self._client.poll(0)
                left = deadline - time.monotonic()
                if left <= 0 or self._errors.is_refusal:
                    raise self._unreachable(error.args[0]) from None
                time.sleep(0.1)
                allowed = max(min(allowed * 2, left), 0.5)
            else:
                self._client.poll(0)
                self._errors.error = None
                return answer

    def _unreachable(self, error: KafkaError) -> BrokerError:
        is_answer = error.code() > 0  # librdkafka's own codes are negative
        cause = error.str() if is_answer else self._errors.explain()
        servers = self.properties.get("bootstrap.servers")
        return BrokerError(f"cannot reach Kafka at {servers}: {cause}")

    def connect(self, outage_timeout: float) -> list[int]:
        """Wait for a broker to answer, and give the ids of those that are up.

        A refused password or certificate ends the wait at once.
        """
        cluster = self._retry(
            lambda limit: self._result(self._client.describe_cluster(request_timeout=limit)),
            outage_timeout,
        )
        return [node.id for node in cluster.nodes]

    def _describe(self, topic: str, timeout: float, *, with_rights: bool = False) -> Any:
        """Gives None for a missing topic."""
        answers = self._client.describe_topics(
            TopicCollection([topic]),
            request_timeout=timeout,
            include_authorized_operations=with_rights,
        )
        try:
            return self._result(answers[topic])
        except KafkaException as failure:
            if failure.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise TopicDeniedError(topic, "describe") from None
            if failure.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise

    def partitions(self, topic: str, timeout: float = TIMEOUT) -> list[int]:
        """A missing topic has none."""
        found = self._retry(lambda limit: self._describe(topic, limit), timeout)
        return sorted(partition.id for partition in found.partitions) if found else []

    def _offsets(
        self, topic: str, numbers: Iterable[int], spec: Any, level: IsolationLevel, timeout: float
    ) -> dict[int, int]:
        wanted = {TopicPartition(topic, number): spec for number in numbers}
        if not wanted:
            return {}
        answers = self._client.list_offsets(wanted, isolation_level=level, request_timeout=timeout)
        offsets = {each.partition: self._result(answer).offset for each, answer in answers.items()}
        # If a partition's leader does not answer, librdkafka gives a negative offset and no error.
        if min(offsets.values()) < 0:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return offsets

    def topic_offsets(self, topic: str, timeout: float = TIMEOUT) -> TopicOffsets:
        def describe_offsets(limit: float) -> TopicOffsets:
            found = self._describe(topic, limit)
            if found is None:
                return TopicOffsets()
            numbers = [partition.id for partition in found.partitions]
            starts, ends, written = (
                self._offsets(topic, numbers, spec, level, limit)
                for spec, level in (
                    (OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED),
                    (OffsetSpec.latest(), IsolationLevel.READ_COMMITTED),
                    (OffsetSpec.latest(), IsolationLevel.READ_UNCOMMITTED),
                )
            )
            topic_id = str(found.topic_id)
            return TopicOffsets(
                None if topic_id == _NO_TOPIC_ID else topic_id, starts, ends, written
            )

        return self._retry(describe_offsets, timeout)

    def settings(self, topic: str) -> dict[str, str]:
        """The topic's configuration, or nothing if the broker will not tell."""
        return self._settings_of(ConfigResource(ResourceType.TOPIC, topic))

    def broker_settings(self, broker: int) -> dict[str, str]:
        """The broker's configuration, or nothing if it will not tell."""
        return self._settings_of(ConfigResource(ResourceType.BROKER, str(broker)))

    def _settings_of(self, resource: ConfigResource) -> dict[str, str]:
        answer = self._client.describe_configs([resource], request_timeout=TIMEOUT)[resource]
        try:
            return {name: entry.value for name, entry in answer.result().items()}
        except KafkaException:
            return {}

    def topic_rights(self, topic: str) -> set[str] | None:
        """What this client may do, such as READ and WRITE, or None if the broker does not say."""
        found = self._retry(lambda limit: self._describe(topic, limit, with_rights=True), TIMEOUT)
        return _names(found and found.authorized_operations)

    def group_rights(self) -> set[str] | None:
        """The same, for our consumer group. It raises `BrokerError` if that has no coordinator."""
        group = group_of(self.properties)
        answers = self._client.describe_consumer_groups(
            [group], include_authorized_operations=True, request_timeout=TIMEOUT
        )
        try:
            return _names(answers[group].result().authorized_operations)
        except KafkaException as failure:
            code = failure.args[0].code()
            if code in (KafkaError._TIMED_OUT, KafkaError.COORDINATOR_NOT_AVAILABLE):
                raise BrokerError("no coordinator answers for it") from None
            return set() if code == KafkaError.GROUP_AUTHORIZATION_FAILED else None

    def ask_to_create(
        self, topic: str, settings: Mapping[str, str] | None = None, *, dry_run: bool = False
    ) -> None:
        """With the broker's default partitions and replicas."""
        wanted = NewTopic(topic, -1, -1, config=dict(settings or {}))
        answers = self._client.create_topics(
            [wanted], request_timeout=TIMEOUT, validate_only=dry_run
        )
        try:
            answers[topic].result()
        except KafkaException as failure:
            error = failure.args[0]
            if error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise BrokerError(
                    f"the topic {topic!r} is missing and cannot be created ({error.str()}): "
                    "create it, or grant this client that right"
                ) from None

    def create_if_missing(self, topic: str, settings: Mapping[str, str] | None = None) -> bool:
        """Says whether it had to."""
        if self.partitions(topic):
            return False
        self.ask_to_create(topic, settings)
        if not wait_until(lambda: self.partitions(topic), TIMEOUT):
            raise BrokerError(f"the topic {topic!r} was created, but does not appear")
        return True
