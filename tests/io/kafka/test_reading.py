"""Reading a topic to its end, and what the thresholds topic says."""

import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from confluent_kafka import Producer

from rcps_ops.config.sections import Limits
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.published import locate_published
from rcps_ops.io.kafka.reading import read_to_end
from rcps_ops.io.serialization import Codec
from tests.io.kafka.streams import Transactions, expire
from tests.support.waiting import wait_until


def read(kafka, topic, **options):
    records = read_to_end(KafkaAdmin(kafka.properties), topic, **options)
    return [json.loads(record.value()) for record in records]


def test_it_ends_on_a_topic_that_keeps_being_written(real_kafka):
    topic, enough = real_kafka.topics["events"], threading.Event()
    real_kafka.create(topic)
    real_kafka.send(topic, range(5000))

    def keep_writing():
        producer = Producer({**real_kafka.properties, "linger.ms": 0, "enable.idempotence": True})
        for number in itertools.takewhile(lambda _: not enough.is_set(), itertools.count(5000)):
            producer.produce(topic, str(number))
            producer.flush()

    admin = KafkaAdmin(real_kafka.properties)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(keep_writing)
        try:
            wait_until(lambda: admin.topic_offsets(topic).ends[0] > 5000, "the writer")
            records = read_to_end(admin, topic)
            first = next(records)
            end = admin.topic_offsets(topic).ends[0]
            wait_until(lambda: admin.topic_offsets(topic).ends[0] > end + 10, "more records")
            numbers = [int(record.value()) for record in (first, *records)]
        finally:
            enough.set()
        writing.result()
    assert 5000 < len(numbers) <= end
    assert numbers == list(range(len(numbers)))


def test_it_ends_at_markers_and_open_transactions_and_on_empty_topics(real_kafka):
    topic = real_kafka.topics["events"]
    assert read(real_kafka, topic) == []
    real_kafka.create(topic, 2)
    real_kafka.send(topic, [0], partition=0)
    expire(real_kafka, topic)
    assert read(real_kafka, topic) == []
    producer = Transactions(real_kafka)
    producer.write(topic, [1, 2]).commit()
    producer.write(topic, [3]).abort()
    producer.write(topic, [4])
    assert read(real_kafka, topic) == [1, 2]
    producer.abort()


def test_it_can_keep_to_the_last_records(kafka):
    topic = kafka.topics["events"]
    kafka.create(topic, 2)
    kafka.send(topic, range(10), partition=0)
    kafka.send(topic, [20], partition=1)
    assert sorted(read(kafka, topic, last=3)) == [7, 8, 9, 20]


def test_the_latest_threshold_wins_whichever_partition_holds_it(kafka):
    topic = kafka.topics["thresholds"]
    kafka.create(topic, 2)

    def send(partition, model, generation):
        update = generation and {
            **{"model": model, "generation": generation, "status": "warming_up"},
            **{"threshold": 1, "beta": 1, "rule": "score > threshold", "risk": "false_positive"},
            **{"target_risk": 0.1, "confidence": 0.95, "events": 1, "labels": 0},
            "emitted_at": datetime.now(UTC).isoformat(),
        }
        kafka.send(topic, [update], key=model, partition=partition)

    for partition, model, generation in [
        *[(0, "a", 2), (1, "a", 1), (0, "b", 1), (1, "b", 2)],
        *[(0, "gone", 1), (0, "gone", None), (1, "moved", None), (0, "moved", 3)],
        *[(0, "removed elsewhere", 1), (1, "removed elsewhere", None)],
    ]:
        send(partition, model, generation)
    found = locate_published(KafkaAdmin(kafka.properties), topic, Codec(Limits()))
    partitions = {key: (number, update.generation) for key, (number, update) in found.items()}
    assert partitions == {"a": (0, 2), "b": (1, 2), "moved": (0, 3)}
