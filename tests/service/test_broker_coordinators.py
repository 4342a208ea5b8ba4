"""An Apache Kafka that has no coordinator for groups, or for transactions."""

import os
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from rcps_ops.config.loading import load_config
from rcps_ops.dataflow import KafkaIO
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.outbox import Outbox
from rcps_ops.io.kafka.writing import Record
from tests.io.kafka.streams import Outputs, configure, last_words, numbered
from tests.service.test_fencing import TAKEN_OVER, fenced_writer
from tests.serving.updates import publish
from tests.support.apache_kafka import ConfiguredKafka
from tests.support.kafka import KafkaHelper
from tests.support.service import Command, Service
from tests.support.waiting import wait_until

# With more replicas than brokers, Kafka cannot create the topic that a coordinator needs.
GROUPS = "offsets.topic.replication.factor"
TRANSACTIONS = "transaction.state.log.replication.factor"


def check(config):
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    return Command("check", config, log=config.with_name("check.log"), env=environment)


def test_it_fences_as_soon_as_it_can_and_writes_with_no_group_coordinator(tmp_path):
    with (
        ConfiguredKafka({GROUPS: 3, TRANSACTIONS: 3}) as broker,
        closing(KafkaHelper(broker.properties)) as kafka,
    ):
        config = configure(tmp_path, kafka)
        events = kafka.topics["events"]
        unused = configure(tmp_path / "unused", kafka)
        with Service(config) as service, check(unused) as first_check:
            first_check.wait_for_log(f"{TRANSACTIONS} is 3, with 1 broker up")
            first_check.wait_for_log("no coordinator answers")
            service.wait_for_log("Running: ")
            assert "Running without fencing" in service.log
            kafka.send(events, numbered([1]))
            Outputs(kafka).wait_for(service, [1])
            with check(config) as second_check:
                second_check.wait_for_log("warn  fencing: the service has had none")

            kafka.create("__transaction_state", cleanup_policy="compact")
            service.wait_for_log("fencing is now active")
            assert not (tmp_path / "state" / "without-fencing.txt").exists()
            # Each pause is long enough for a heartbeat, which finds no group coordinator.
            for number in (2, 3):
                time.sleep(2)
                kafka.send(events, numbered([number]))
                Outputs(kafka).wait_for(service, [number])

            kafka.create("__consumer_offsets", cleanup_policy="compact")
            fenced_writer(load_config(config))
            assert TAKEN_OVER in last_words(service)
        Outputs(kafka).assert_once_each([1, 2, 3])


def test_late_fencing_ends_a_service_that_another_has_overtaken(kafka, tmp_path):
    config = load_config(configure(tmp_path, kafka, service={"fencing": False}))
    kafka.create(kafka.topics["thresholds"], cleanup_policy="compact")
    publish(kafka, 0.5)
    flow = KafkaIO(config)
    try:
        flow._take_over()
        writer = fenced_writer(config)
        flow._go_on_with(writer)
        publish(kafka, 0.4, generation=2)
        with pytest.raises(BrokerError, match="another service published 'spam'"):
            flow._go_on_with(writer)
    finally:
        flow.finish()


def test_a_heartbeat_that_hangs_ends_the_service_once_a_record_has_waited_too_long():
    """No broker can be made to lose its coordinator between two requests."""
    began = threading.Event()
    released = threading.Event()

    def heartbeat():
        began.set()
        released.wait()

    writer = SimpleNamespace(heartbeat=heartbeat, write=lambda batch: None, acknowledged_at=0)
    poller = SimpleNamespace(check=lambda: None)
    with closing(Outbox(writer, threading.Event(), poller, outage_timeout=0.2)) as outbox:
        wait_until(began.is_set, "the heartbeat")
        outbox.put([Record("requests", None, b"1")])
        with pytest.raises(BrokerError, match=r"gave up after 0\.2 s .* coordinator"):
            outbox.flush()
        released.set()
