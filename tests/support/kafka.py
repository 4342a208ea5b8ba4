"""A test's own view of a broker: plain clients that share no code with the product's."""

import json
import uuid
from contextlib import closing
from functools import cached_property

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.waiting import wait_until

TIMEOUT = 90
ROLES = ("events", "labels", "requests", "thresholds", "dead_letters")


def partitions_of(client, topic):
    """The ids of the partitions that have a leader. A missing topic has none."""
    try:
        found = client.list_topics(topic, timeout=TIMEOUT).topics[topic]
    except KafkaException as error:
        if error.args[0].code() != KafkaError._TRANSPORT:
            raise
        # A broker that was killed during the request. The second one waits for its restart.
        found = client.list_topics(topic, timeout=TIMEOUT).topics[topic]
    if found.error and found.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise KafkaException(found.error)
    return {number for number, partition in found.partitions.items() if partition.leader >= 0}


def as_json(messages):
    """The decoded values. A tombstone gives None."""
    return [None if each.value() is None else json.loads(each.value()) for each in messages]


class Tail:
    """Reads a topic from its start, a little at a time. The topic may appear or grow later."""

    def __init__(self, properties, topic):
        self._topic = topic
        self._assigned = set()
        self._unfinished = set()
        self._consumer = Consumer(
            {
                **properties,
                "group.id": f"test-{uuid.uuid4().hex}",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "earliest",
                "fetch.wait.max.ms": 50,
                "fetch.queue.backoff.ms": 10,
            }
        )

    def poll(self):
        """The messages that have arrived since the last call."""
        if added := partitions_of(self._consumer, self._topic) - self._assigned:
            self._consumer.incremental_assign(
                [TopicPartition(self._topic, number, OFFSET_BEGINNING) for number in added]
            )
            self._assigned |= added
            self._unfinished |= added
        messages = []
        for message in self._consumer.consume(100_000, 0.05):
            if message.error() is None:
                messages.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                self._unfinished.discard(message.partition())
            else:
                raise KafkaException(message.error())
        return messages

    def poll_json(self):
        return as_json(self.poll())

    def read_to_end(self):
        """Poll until every partition has reported its end once."""
        messages = []

        def finished():
            messages.extend(self.poll())
            return not self._unfinished

        wait_until(finished, f"the end of {self._topic}", TIMEOUT)
        return messages

    def close(self):
        self._consumer.close()


class KafkaHelper:
    """Creates, writes and reads topics. `topics` has a fresh name for each role, not created."""

    def __init__(self, properties):
        self.properties = dict(properties)
        prefix = f"test-{uuid.uuid4().hex[:10]}"
        self.topics = {role: f"{prefix}-{role.replace('_', '-')}" for role in ROLES}
        self._tails = []

    @cached_property
    def admin(self):
        return AdminClient({**self.properties, "allow.auto.create.topics": False})

    def create(self, name, partitions=1, **config):
        """Create a topic. In `config`, `cleanup_policy` stands for `cleanup.policy`."""
        settings = {key.replace("_", "."): str(value) for key, value in config.items()}
        self.admin.create_topics([NewTopic(name, partitions, config=settings)])[name].result(
            TIMEOUT
        )
        wait_until(lambda: len(partitions_of(self.admin, name)) == partitions, f"leaders of {name}")

    def send(self, topic, values, key=None, partition=None):
        """Deliver each value: bytes and None as they are, anything else as JSON."""
        # One request at a time keeps the order. An idempotent producer takes 0.5 s to start.
        producer = Producer(
            {**self.properties, "max.in.flight": 1, "queue.buffering.max.messages": 0}
        )
        reports = []
        target = {} if partition is None else {"partition": partition}
        for value in values:
            raw = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            producer.produce(
                topic, raw, key, on_delivery=lambda error, _: reports.append(error), **target
            )
        undelivered = producer.flush(TIMEOUT)
        if failure := next((error for error in reports if error is not None), None):
            raise KafkaException(failure)
        assert undelivered == 0, f"{undelivered} messages did not reach {topic}"

    def read(self, topic):
        """Every committed message, in order within each partition."""
        with closing(Tail(self.properties, topic)) as tail:
            return tail.read_to_end()

    def read_json(self, topic):
        return as_json(self.read(topic))

    def tail(self, topic):
        self._tails.append(Tail(self.properties, topic))
        return self._tails[-1]

    def close(self):
        while self._tails:
            self._tails.pop().close()
        vars(self).pop("admin", None)
