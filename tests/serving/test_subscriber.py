import itertools
import math
import uuid
from contextlib import closing

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from rcps_ops import RcpsOpsError, ThresholdSubscriber
from rcps_ops._util.ports import free_port
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.published import KeyHistory
from rcps_ops.serving import ServedThreshold
from tests.serving.updates import message, publish, tracking
from tests.support.kafka import KafkaHelper, partitions_of
from tests.support.waiting import wait_until


def subscribe(kafka, **options):
    options = {"ready_timeout": 90, **options}
    return ThresholdSubscriber(kafka.properties, kafka.topics["thresholds"], **options)


def wait_for(subscriber, threshold, model="spam"):
    wait_until(
        lambda: getattr(subscriber.get(model), "threshold", None) == threshold,
        f"{model} to have the threshold {threshold}",
    )


def test_it_serves_only_the_end_of_the_history_then_follows_changes(kafka):
    topic, changes = kafka.topics["thresholds"], []
    kafka.create(topic, 2)
    kafka.send(topic, [message(1 - at / 40_000) for at in range(20_001)], "spam", partition=0)
    publish(kafka, 0.9, model_version="2", partition=1)

    def on_change(key, update):
        changes.append((key, update and update.threshold))
        raise RuntimeError("a faulty callback stops nothing")

    with subscribe(kafka, on_change=on_change) as subscriber:
        assert sorted(changes) == [("spam", 0.5), ("spam@2", 0.9)]
        assert subscriber.get("spam").apply(0.6) is True
        assert subscriber.get("spam", 2).apply(0.6) is False
        assert subscriber.get("spam", "3") is subscriber.get("other") is None
        publish(kafka, 0.5)
        publish(kafka, 0.4)
        wait_for(subscriber, 0.4)
        publish(kafka, None)
        wait_for(subscriber, None)
    assert changes[2:] == [("spam", 0.4), ("spam", None)]
    assert subscriber._follower._has_ended


def test_it_survives_bad_messages_and_those_of_a_newer_release(kafka, caplog):
    topic = kafka.topics["thresholds"]
    kafka.create(topic)
    publish(kafka, 0.5)
    bad = [
        b"\xff",
        b"",
        b"[" * 100_000,
        b"\0\0\0\0\x01framed",
        {"model": "spam"},
        message(math.nan),
        message(0.1, schema_version=2, rule="score in threshold"),
    ]
    with subscribe(kafka) as subscriber:
        kafka.send(topic, bad, "spam")
        wait_until(lambda: subscriber.skipped == len(bad), "the bad messages")
        assert subscriber.get("spam").threshold == 0.5
        publish(kafka, 1.0, schema_version=2, status="paused", novelty=[1])
        wait_for(subscriber, 1.0)
        assert subscriber.get("spam").status == "paused"
    assert "partition 0, offset 7: the rule 'score in threshold' is from a newer" in caplog.text


def test_it_notices_a_late_topic_added_partitions_and_a_topic_made_anew(real_kafka, caplog):
    kafka, topic = real_kafka, real_kafka.topics["thresholds"]
    with subscribe(kafka) as subscriber:
        assert subscriber.get("spam") is None
        kafka.create(topic)
        publish(kafka, 0.5)
        wait_for(subscriber, 0.5)
        kafka.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        wait_until(lambda: len(partitions_of(kafka.admin, topic)) == 2, "the new partition")
        publish(kafka, 1.0, partition=1, generation=2, status="drifted")
        wait_for(subscriber, 1.0)
        publish(kafka, 0.4)
        publish(kafka, 0.3, "later")
        wait_for(subscriber, 0.3, "later")
        assert subscriber.get("spam").generation == 2

        caplog.clear()
        kafka.admin.delete_topics([topic])[topic].result()
        wait_until(lambda: "does not exist" in caplog.text, "the topic to be missed")
        assert subscriber.get("spam").generation == 2
        kafka.create(topic)
        publish(kafka, 0.8)
        wait_for(subscriber, 0.8)


def test_it_gets_ready_on_a_transaction_marker_and_ignores_what_was_aborted(real_kafka):
    topic = real_kafka.topics["thresholds"]
    real_kafka.create(topic)
    producer = Producer({**real_kafka.properties, "transactional.id": uuid.uuid4().hex})
    producer.init_transactions(90)
    for threshold, end in ((0.5, producer.commit_transaction), (0.1, producer.abort_transaction)):
        producer.begin_transaction()
        producer.produce(topic, ServedThreshold(**message(threshold)).model_dump_json(), "spam")
        producer.flush(90)
        end(90)
    with subscribe(real_kafka) as subscriber:
        assert subscriber.get("spam").threshold == 0.5


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ([(0, message(0.6)), (1, message(0.5))], 0.5),
        ([(0, message(0.5)), (1, message(1, generation=2, status="drifted"))], 1),
        ([(0, message(0.5)), (1, None)], None),
        ([(0, None), (1, message(0.5))], 0.5),
        ([(0, message(0.5, generation=7)), (1, None), (1, message(0.9))], 0.9),
        ([(0, message(0.5)), (0, message(0.9))], 0.9),
        ([(0, tracking(0.5)), (0, tracking(0.9)), (0, tracking(0.7))], 0.7),
        ([(0, tracking(0.5)), (1, tracking(0.9))], 0.9),
        ([(0, tracking(0.5, emitted_at="2030-01-01T00:00:00Z")), (1, tracking(0.9))], 0.5),
        ([(0, message(0.9, generation=2)), (0, message(0.5))], 0.9),
    ],
)
def test_the_order_in_which_partitions_are_read_does_not_matter(written, expected):
    for first in (0, 1):
        history = KeyHistory()
        for partition, (time, (written_to, value)) in itertools.product(
            (first, 1 - first), enumerate(written)
        ):
            if written_to == partition:
                history.add(partition, time, value and ServedThreshold(**value))
        assert getattr(history.latest(), "threshold", None) == expected


def test_it_keeps_the_last_value_through_an_outage_and_says_how_stale_it_is():
    with EmbeddedBroker() as broker, closing(KafkaHelper(broker.properties)) as kafka:
        kafka.create(kafka.topics["thresholds"])
        publish(kafka, 0.5)
        with subscribe(kafka) as subscriber:
            broker.stop()
            wait_until(lambda: subscriber.staleness > 5, "staleness to grow")
            assert subscriber.get("spam").threshold == 0.5
            with subscribe(kafka, ready_timeout=0) as newcomer:
                assert not newcomer.wait_until_ready(0.1)
                assert (newcomer.get("spam"), newcomer.staleness) == (None, math.inf)
                broker.start()
                assert newcomer.wait_until_ready(90)
            publish(kafka, 0.4)
            wait_for(subscriber, 0.4)
            wait_until(lambda: subscriber.staleness < 5, "staleness to fall")


def test_misuse_and_a_missing_broker_are_named():
    with pytest.raises(RcpsOpsError, match="add the brokers"):
        ThresholdSubscriber({})
    address = f"127.0.0.1:{free_port()}"
    subscriber = ThresholdSubscriber({"bootstrap.servers": address}, ready_timeout=0.1)
    with pytest.raises(RcpsOpsError, match="`with` block"):
        subscriber.get("spam")
    with pytest.raises(BrokerError, match=f"cannot reach Kafka at {address}"), subscriber:
        pass
