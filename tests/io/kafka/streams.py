"""Numbered records whose fate shows in the service's output, and ways to upset topics."""

import base64
import json
import uuid
from types import SimpleNamespace

from confluent_kafka import (
    OFFSET_END,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import NewPartitions

from rcps_ops.cli import main
from tests.support.kafka import TIMEOUT, partitions_of
from tests.support.service import write_config
from tests.support.waiting import wait_until

ASKS_FOR_ALL = {"risk": "false_positive", "target_risk": 0.1, "policy": "all", "budget": 1}
CODECS = ("none", "gzip", "snappy", "lz4", "zstd")


def configure(directory, helper, model=(), kafka=(), **sections):
    """Every model whose name starts with spam asks for each label. `kafka` adds properties."""
    seen = SimpleNamespace(properties=helper.properties | dict(kafka), topics=helper.topics)
    return write_config(directory, seen, {"spam*": ASKS_FOR_ALL | dict(model)}, **sections)


def event(number):
    return {"model": "spam", "event_id": number, "score": 0.5}


def label(number):
    return {"model": "spam", "event_id": number, "label": 1}


def numbered(numbers):
    """An event and a bad record for each. The service drops a repeated event, but not those."""
    return [record for number in numbers for record in (event(number), {"bad": number})]


class Outputs:
    """The numbers that have come out as requests and as dead letters."""

    def __init__(self, kafka):
        self._requests = kafka.tail(kafka.topics["requests"])
        self._letters = kafka.tail(kafka.topics["dead_letters"])
        self._kafka, self._seen = kafka, (set(), set())

    @staticmethod
    def _numbers(requests, letters):
        values = [json.loads(base64.b64decode(letter["value_base64"])) for letter in letters]
        return [int(each["event_id"]) for each in requests], [each["bad"] for each in values]

    def include(self, numbers):
        arrived = self._numbers(self._requests.poll_json(), self._letters.poll_json())
        for seen, new in zip(self._seen, arrived, strict=True):
            seen.update(new)
        return all(seen >= set(numbers) for seen in self._seen)

    def wait_for(self, service, numbers):
        service.wait_until(lambda: self.include(numbers), "every request and dead letter")

    def assert_once_each(self, numbers):
        topics = (self._kafka.topics[role] for role in ("requests", "dead_letters"))
        requested, refused = self._numbers(*map(self._kafka.read_json, topics))
        assert sorted(requested) == sorted(numbers)
        assert sorted(refused) == sorted(numbers)


class Transactions:
    """A transactional producer. `write` opens a transaction, and leaves it open."""

    def __init__(self, kafka, codec="none"):
        settings = {"transactional.id": uuid.uuid4().hex, "compression.type": codec, "log_level": 2}
        self._producer = Producer({**kafka.properties, **settings})
        self._producer.init_transactions(TIMEOUT)
        self._is_open = False

    def write(self, topic, values, partition=0):
        if not self._is_open:
            self._producer.begin_transaction()
            self._is_open = True
        # Without this, a first message waits up to a second for the topic's metadata.
        self._producer.list_topics(topic, timeout=TIMEOUT)
        for value in values:
            raw = None if value is None else json.dumps(value)
            self._producer.produce(topic, raw, "key", partition)
        assert self._producer.flush(TIMEOUT) == 0
        return self

    def commit(self):
        self._producer.commit_transaction(TIMEOUT)
        self._is_open = False

    def abort(self):
        self._producer.abort_transaction(TIMEOUT)
        self._is_open = False


def add_partitions(kafka, topic, total):
    kafka.admin.create_partitions([NewPartitions(topic, total)])[topic].result(TIMEOUT)
    wait_until(lambda: len(partitions_of(kafka.admin, topic)) == total, "the new partitions")


def expire(kafka, topic, before=OFFSET_END):
    """Move the start of partition 0, as retention does."""
    for answer in kafka.admin.delete_records([TopicPartition(topic, 0, before)]).values():
        answer.result(TIMEOUT)


def delete(kafka, topic):
    kafka.admin.delete_topics([topic])[topic].result(TIMEOUT)
    wait_until(lambda: not partitions_of(kafka.admin, topic), f"{topic} to go")


def committed(kafka, topic, group="rcps-ops"):
    """The group's offsets by partition."""
    answers = kafka.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
    try:
        offsets = answers[group].result(TIMEOUT).topic_partitions
    except KafkaException as failure:
        if "COORDINATOR" not in failure.args[0].name():
            raise
        return {}
    return {each.partition: each.offset for each in offsets if each.topic == topic}


def last_words(command):
    """Wait for a command to fail in an orderly way, and give its last line."""
    assert command.process.wait(TIMEOUT) == 1, command.log
    assert "Traceback" not in command.log
    last = command.log.splitlines()[-1]
    assert last.startswith("rcps-ops: ")
    return last


def run_check(config, capsys):
    """The exit status and the output of `rcps-ops check`."""
    code = main(["check", str(config)])
    return code, capsys.readouterr().out
