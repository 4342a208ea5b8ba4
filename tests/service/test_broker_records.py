"""What producers and operators do to the topics, with the service running on Apache Kafka."""

import time

from tests.io.kafka.streams import (
    CODECS,
    Outputs,
    Transactions,
    add_partitions,
    committed,
    configure,
    event,
    label,
    numbered,
)
from tests.support.service import Service


def test_only_committed_records_count_and_each_once_across_a_stop(real_kafka, tmp_path):
    topic, outputs = real_kafka.topics["events"], Outputs(real_kafka)
    real_kafka.create(topic, 2)
    config = configure(tmp_path, real_kafka)
    producers = [Transactions(real_kafka, codec) for codec in CODECS]
    with Service(config).wait_until_running() as service:
        for at, producer in enumerate(producers):
            records = [None, *numbered(range(at * 40, at * 40 + 40)), None]
            producer.write(topic, records, at % 2).commit()
            producer.write(topic, numbered(range(900, 940)), at % 2).abort()
        will_commit = producers[1].write(topic, numbered(range(200, 220)), 0)
        will_abort = producers[2].write(topic, numbered(range(940, 960)), 1)
        real_kafka.send(topic, numbered(range(220, 240)), partition=0)
        real_kafka.send(topic, numbered(range(240, 260)), partition=1)
        outputs.wait_for(service, range(200))
        assert service.stop() == 0
    outputs.assert_once_each(range(200))
    will_commit.commit()
    with Service(config).wait_until_running() as service:
        outputs.wait_for(service, range(240))
        will_abort.abort()
        outputs.wait_for(service, range(260))
        assert service.stop() == 0
    outputs.assert_once_each(range(260))


def test_a_first_start_can_skip_the_history_and_added_partitions_get_read(real_kafka, tmp_path):
    topic, outputs = real_kafka.topics["events"], Outputs(real_kafka)
    real_kafka.create(topic)
    real_kafka.send(topic, numbered(range(1000, 3000)))
    config = configure(tmp_path, real_kafka, service={"start_at": "end"})
    with Service(config).wait_until_running() as service:
        real_kafka.send(topic, numbered([0]))
        outputs.wait_for(service, [0])
        add_partitions(real_kafka, topic, 10)
        add_partitions(real_kafka, real_kafka.topics["labels"], 2)
        # Partition 8 joins a reader that is busy already, and 1 wakes an idle one.
        for number, partition in ((1, 1), (2, 8), (3, 0)):
            real_kafka.send(topic, numbered([number]), partition=partition)
        real_kafka.send(real_kafka.topics["labels"], [label(0)], partition=1)
        outputs.wait_for(service, range(4))
        labels = real_kafka.topics["labels"]
        service.wait_until(lambda: committed(real_kafka, labels).get(1) == 1, "the label")
        assert service.stop() == 0
    add_partitions(real_kafka, topic, 11)
    for number, partition in ((4, 0), (5, 5), (6, 10)):
        real_kafka.send(topic, numbered([number]), partition=partition)
    with Service(config).wait_until_running() as service:
        outputs.wait_for(service, range(7))
        assert service.stop() == 0
    outputs.assert_once_each(range(7))


def test_a_threshold_stays_on_its_partition_when_more_are_added(real_kafka, tmp_path):
    topic, names = real_kafka.topics["thresholds"], []
    real_kafka.create(topic, cleanup_policy="compact")
    real_kafka.create(f"{topic}.control")
    notices_at_once = {"topic.metadata.refresh.interval.ms": 100}
    config = configure(tmp_path, real_kafka, kafka=notices_at_once)

    def publish(values, to, total):
        real_kafka.send(to, values)
        service.wait_until(lambda: len(real_kafka.read(topic)) == total, f"{total} thresholds")

    def begin_models():
        """Gives the partitions in use afterwards."""
        names.extend(new := [f"spam-{len(names) + number}" for number in range(8)])
        events = [event(0) | {"model": name} for name in new]
        publish(events, real_kafka.topics["events"], len(names))
        return {record.partition() for record in real_kafka.read(topic)}

    def reset(generation):
        resets = [{"key": name, "generation": generation} for name in names]
        publish(resets, f"{topic}.control", (generation + 1) * len(names))

    with Service(config).wait_until_running() as service:
        assert begin_models() == {0}
        add_partitions(real_kafka, topic, 4)
        service.wait_until(lambda: len(begin_models()) > 1, "a model on a new partition")
        reset(1)
        assert service.stop() == 0
    add_partitions(real_kafka, topic, 7)
    with Service(config).wait_until_running() as service:
        reset(2)
    locations = {(record.key(), record.partition()) for record in real_kafka.read(topic)}
    assert len(locations) == len(names)


def test_kafkas_own_tool_shows_the_lag(apache_kafka, real_kafka, tmp_path):
    topic, group = real_kafka.topics["events"], real_kafka.topics["events"] + "-group"
    real_kafka.create(topic, 2)
    real_kafka.send(topic, map(event, range(30)), partition=0)
    config = configure(tmp_path, real_kafka, kafka={"group.id": group})
    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: committed(real_kafka, topic, group) == {0: 30, 1: 0}, "commits")
        assert service.stop() == 0
    real_kafka.send(topic, map(event, range(30, 37)), partition=1)
    table = apache_kafka.run_tool(
        "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand",
        *("--bootstrap-server", apache_kafka.address, "--describe", "--group", group),
    )
    header, *rows = (
        line.split() for line in table.splitlines() if "GROUP" in line or topic in line
    )
    shown = [dict(zip(header, row, strict=False)) for row in rows]
    lags = {row["PARTITION"]: row["LAG"] for row in shown if row["TOPIC"] == topic}
    assert lags == {"0": "0", "1": "7"}


def test_offsets_are_not_committed_before_their_checkpoint(real_kafka, tmp_path):
    topic, outputs = real_kafka.topics["events"], Outputs(real_kafka)
    config = configure(tmp_path, real_kafka, state={"checkpoint_interval": "1h"})
    with Service(config).wait_until_running() as service:
        real_kafka.send(topic, numbered(range(5)))
        outputs.wait_for(service, range(5))
        time.sleep(2.5)  # two rounds of commits
        assert not any(committed(real_kafka, topic).values())
