"""The relay in front of the embedded broker."""

import json
import time
from contextlib import closing

import psutil
import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.support.kafka import TIMEOUT
from tests.support.waiting import wait_until


@pytest.fixture
def broker():
    with EmbeddedBroker() as running:
        yield running


def test_an_idle_consumer_fetches_at_most_fifty_times_a_second(broker, kafka):
    kafka.create("idle")
    fetches = [0]

    def count(statistics):
        brokers = json.loads(statistics)["brokers"].values()
        fetches.append(sum(each["req"].get("Fetch", 0) for each in brokers))

    start = time.monotonic()
    settings = {"group.id": "idle", "statistics.interval.ms": 100, "stats_cb": count}
    with closing(Consumer(broker.properties | settings)) as consumer:
        consumer.assign([TopicPartition("idle", 0, 0)])
        wait_until(lambda: consumer.poll(0) or fetches[-1] >= 20, "twenty fetches")
    # A slow machine only lowers the count.
    assert fetches[-1] <= 1 + 50 * (time.monotonic() - start)


def test_no_client_is_sent_past_the_relay(broker, kafka):
    kafka.create("events")
    producer = Producer(broker.properties | {"transactional.id": "writer"})
    producer.init_transactions(TIMEOUT)  # This asks for the coordinator's address.
    cluster = kafka.admin.describe_cluster().result(TIMEOUT)
    assert [node.port for node in cluster.nodes] == [broker.port]
    listening = psutil.Process(broker._processes[0].pid).net_connections()
    inner_ports = {each.laddr.port for each in listening if each.status == psutil.CONN_LISTEN}
    ours = {each.raddr.port for each in psutil.Process().net_connections() if each.raddr}
    assert broker.port in ours and ours.isdisjoint(inner_ports)


def test_records_pass_unchanged_also_if_they_hold_the_brokers_address(broker, kafka):
    inner_port = int(broker._processes[1].args[-1])
    value = (b"127.0.0.1" + inner_port.to_bytes(4)) * 50_000
    kafka.create("events")
    kafka.send("events", [value] * 3)
    assert [each.value() for each in kafka.read("events")] == [value] * 3
