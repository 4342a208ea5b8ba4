"""The Java example and the Java client, against Apache Kafka."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path

from confluent_kafka.admin import NewPartitions

from rcps_ops import EventPublisher
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.messages import ThresholdUpdate
from tests.serving.updates import VECTORS, message, publish
from tests.support.kafka import partitions_of
from tests.support.needs import CHECKOUT, needs_java
from tests.support.waiting import wait_until


def java(broker, source, *arguments):
    options = ["-XX:TieredStopAtLevel=1", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"]
    return [needs_java(), *options, "-cp", broker.class_path, source, broker.address, *arguments]


def test_the_java_subscriber_decides_every_vector_and_follows_the_topic(apache_kafka, real_kafka):
    kafka, topic = real_kafka, real_kafka.topics["thresholds"]
    kafka.create(topic, 2, cleanup_policy="compact")
    writer = Writer(kafka.properties)
    for number, vector in enumerate(VECTORS):
        writer.send(topic, f"m{number}", json.dumps(vector["update"]).encode())
    writer.flush()
    publish(kafka, 0.5)
    kafka.send(topic, [b"\xff{", b"", {"threshold": "low"}], "spam", partition=0)
    command = java(apache_kafka, CHECKOUT / "examples" / "ThresholdSubscriber.java", topic)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as example:

        def ask(model="spam", **event):
            example.stdin.write(json.dumps({"model": model, **event}).encode() + b"\n")
            example.stdin.flush()
            return json.loads(example.stdout.readline())

        for number, vector in enumerate(VECTORS):
            assert ask(f"m{number}", **vector["event"]) == vector["expected"], vector
        assert ask(score=0.6) == {"flag": True}
        assert ask(score="NaN") == {"refused": True}
        assert ask(score=0.6, model_version="2") is None

        for name, segment in [("block", None), (None, "d@e%40/ü"), ("block", "fr")]:
            update = ThresholdUpdate(**message(0.9, model_version="7", name=name, segment=segment))
            kafka.send(topic, [update.model_dump_json().encode()], update.key, partition=0)
            event = {"score": 0.6, "model_version": "7", "name": name, "segment": segment}
            wait_until(lambda event=event: ask(**event) == {"flag": False}, "the qualified key")
        assert ask(score=0.6, model_version="7") is None
        assert ask(score=0.6, segment="fr") is None

        for threshold, partition in [(0.3, 0), (0.8, 0), (0.4, 1), (0.7, 0)]:
            publish(kafka, threshold, "moving", partition, status="tracking", beta=None)
            expected = [{"flag": False}, {"flag": True}]
            around = [threshold - 0.01, threshold + 0.01]
            wait_until(
                lambda around=around, expected=expected: (
                    [ask("moving", score=score) for score in around] == expected
                ),
                "the tracking threshold that was written last",
            )
        publish(kafka, 0.1, "moving", 1, emitted_at="2025-12-31T23:00:00Z")
        publish(kafka, 0.1, "moving", 0, emitted_at="yesterday")
        for partition in (0, 1):
            publish(kafka, 0.1, f"after{partition}", partition)
        wait_until(lambda: ask("after0", score=0) and ask("after1", score=0), "the later records")
        assert ask("moving", score=0.6) == {"flag": False}

        kafka.admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
        wait_until(lambda: len(partitions_of(kafka.admin, topic)) == 3, "the new partition")
        publish(kafka, 1.0, partition=2, generation=2, status="drifted", novelty=1)
        wait_until(lambda: ask(score=0.6) == {"flag": False}, "the new generation")
        publish(kafka, 0.4)
        publish(kafka, 0.4, model_version="2")
        wait_until(lambda: ask(score=0.6, model_version="2"), "the record after the older update")
        assert ask(score=0.6) == {"flag": False}
        publish(kafka, None, partition=2)
        wait_until(lambda: ask(score=0.6) is None, "the tombstone")
    assert example.returncode == 0


def test_our_keys_land_where_the_java_client_puts_them(apache_kafka, real_kafka, tmp_path):
    topic = real_kafka.topics["events"]
    real_kafka.create(topic, 7)
    keys = [f"{name}@{at}" for name in ("a", "spam", "modèle", "模型🙂") for at in range(25)]
    (tmp_path / "keys").write_text("\n".join(keys), "utf-8")
    sender = Path(__file__).with_name("SendKeys.java")
    subprocess.run(java(apache_kafka, sender, topic, tmp_path / "keys"), check=True, timeout=300)
    writer = Writer(real_kafka.properties)
    with EventPublisher(real_kafka.properties, topic) as events:
        for key in keys:
            writer.send(topic, key, b"service")
            events.publish("spam", key, score=0.5)
    writer.flush()
    homes = defaultdict(list)
    for record in real_kafka.read(topic):
        homes[record.key().decode()].append(record.partition())
    assert {key: [homes[key][0]] * 3 for key in keys} == homes
    assert len({partitions[0] for partitions in homes.values()}) == 7
