"""An Apache Kafka that goes away, or will not take or give records."""

import itertools
import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest
from confluent_kafka import Producer

from rcps_ops.cli.local_broker import ApacheKafka
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from tests.io.kafka.streams import (
    Outputs,
    committed,
    configure,
    delete,
    event,
    last_words,
    numbered,
)
from tests.support.kafka import TIMEOUT, KafkaHelper
from tests.support.needs import needs_java
from tests.support.service import Service


@pytest.fixture(scope="module")
def own_broker():
    needs_java()
    with ApacheKafka() as broker:
        yield broker


@pytest.fixture
def new_kafka(own_broker):
    own_broker.start()
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(KafkaHelper(own_broker.properties)))


@contextmanager
def frozen(broker):
    (process,) = broker._processes
    process.send_signal(signal.SIGSTOP)
    try:
        # Its threads go on answering until the signal has reached each of them.
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_refused_write_ends_it_though_nothing_more_is_due_and_is_not_lost(new_kafka, tmp_path):
    kafka = new_kafka()
    topics = kafka.topics
    kafka.create(topics["dead_letters"], cleanup_policy="compact")
    config = configure(tmp_path, kafka)
    with Service(config).wait_until_running() as service:
        kafka.send(topics["events"], numbered([1]))
        assert f"not take a message for the topic {topics['dead_letters']!r}" in last_words(service)
        assert "set cleanup.policy to delete" in service.log
    delete(kafka, topics["dead_letters"])
    with Service(config).wait_until_running() as service:
        Outputs(kafka).wait_for(service, [1])


def test_records_that_cannot_be_fetched_end_it(new_kafka, tmp_path):
    kafka = new_kafka()
    kafka.create(kafka.topics["events"])
    kafka.send(kafka.topics["events"], [event(1) | {"payload": "x" * 500_000}])
    small = {"message.max.bytes": 50_000, "fetch.max.bytes": 50_000}
    small["receive.message.max.bytes"] = 100_000
    config = configure(tmp_path, kafka, kafka=small, service={"outage_timeout": "10s"})
    with Service(config) as service:
        complaint = last_words(service)
    assert f"{kafka.topics['events']!r} has records that cannot be fetched" in complaint
    assert "receive.message.max.bytes" in complaint


def test_a_crash_and_restart_of_the_broker_in_mid_stream_loses_nothing(
    own_broker, new_kafka, tmp_path
):
    kafka, enough, failures = new_kafka(), threading.Event(), []
    topic, outputs = kafka.topics["events"], Outputs(kafka)
    kafka.create(topic, 3)

    def keep_sending():
        producer = Producer({**kafka.properties, "enable.idempotence": True, "log_level": 0})
        for number in itertools.count():
            if enough.wait(0.01):
                break
            for record in numbered([number]):
                producer.produce(
                    topic,
                    json.dumps(record),
                    partition=number % 3,
                    on_delivery=lambda error, _: error and failures.append(error),
                )
        assert producer.flush(TIMEOUT) == 0
        return range(number)

    config = configure(tmp_path, kafka, {"max_pending": 10**6})
    with Service(config).wait_until_running() as service, ThreadPoolExecutor() as pool:
        sending = pool.submit(keep_sending)
        try:
            outputs.wait_for(service, range(100))
            own_broker.kill()
            service.wait_for_log("Waiting up to 300 s: cannot reach Kafka")
            own_broker.start()
            service.wait_for_log("Kafka is back")
        finally:
            enough.set()
        sent = sending.result()
        assert not failures
        Outputs(kafka).wait_for(service, sent)
        service.wait_until(
            lambda: sum(committed(kafka, topic).values()) == 2 * len(sent), "commits to resume"
        )
        assert service.stop() == 0
    outputs.assert_once_each(sent)


def test_offsets_that_a_frozen_leader_does_not_give_are_not_taken_for_lost_records(
    own_broker, new_kafka, monkeypatch
):
    kafka = new_kafka()
    topic, admin = kafka.topics["events"], KafkaAdmin(kafka.properties)
    kafka.create(topic)
    kafka.send(topic, numbered(range(3)))
    assert admin.topic_offsets(topic).high_watermarks == {0: len(numbered(range(3)))}
    # Another broker of a cluster would still describe the topic.
    description = admin._describe(topic, TIMEOUT)
    monkeypatch.setattr(admin, "_describe", lambda *_: description)
    with frozen(own_broker), pytest.raises(BrokerError, match="cannot reach Kafka"):
        admin.topic_offsets(topic, timeout=0.5)


def test_a_frozen_broker_hangs_no_service_and_loses_nothing(own_broker, new_kafka, tmp_path):
    """Four services share one outage: busy or idle, and told to stop or left to give up."""
    kafkas = {case: new_kafka() for case in itertools.product(("busy", "idle"), ("stop", "wait"))}
    configs, services = {}, {}
    with ExitStack() as stack:
        for (load, end), kafka in kafkas.items():
            configs[load, end] = configure(
                tmp_path / f"{load}-{end}",
                kafka,
                # A busy one holds its outputs, unacknowledged, until the broker has frozen.
                kafka={"linger.ms": 7000} if load == "busy" else {},
                service={"outage_timeout": "8s" if end == "wait" else "1h"},
            )
            services[load, end] = stack.enter_context(Service(configs[load, end]))
        for service in services.values():
            service.wait_until_running()
        busy = [("busy", "stop"), ("busy", "wait")]
        for case in busy:
            kafkas[case].send(kafkas[case].topics["events"], numbered([1]))
        for case in busy:
            services[case].wait_for_log("Dead letter no. 1")
        stack.enter_context(frozen(own_broker))
        for load in ("busy", "idle"):
            services[load, "stop"].process.terminate()
        assert services["idle", "stop"].process.wait(TIMEOUT) == 0
        assert "stopped while Kafka was not taking messages" in last_words(services["busy", "stop"])
        assert "gave up after 8 s" in last_words(services["busy", "wait"])
        assert "gave up after 8 s (service.outage_timeout)" in last_words(services["idle", "wait"])
    for case in busy:
        with Service(configure(configs[case].parent, kafkas[case])) as service:
            Outputs(kafkas[case]).wait_for(service, [1])


def test_a_broker_that_dies_for_good_ends_it_and_the_next_start(own_broker, new_kafka, tmp_path):
    kafka = new_kafka()
    kafka.create(kafka.topics["events"], 8)
    config = configure(tmp_path, kafka, service={"outage_timeout": "4s"})
    with (
        Service(config).wait_until_running() as waiting,
        Service(configure(tmp_path / "other", new_kafka())).wait_until_running() as stopped,
    ):
        own_broker.kill()
        stopped.wait_for_log("Waiting up to")
        assert stopped.stop() == 0
        assert f"cannot reach Kafka at {own_broker.address}" in last_words(waiting)
    with Service(config) as service:
        assert "Connection refused" in last_words(service)
