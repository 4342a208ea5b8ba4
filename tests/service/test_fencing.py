"""Only one service writes to a set of topics. Rights are in test_security.py."""

import signal
import subprocess
import sys

import pytest
from confluent_kafka import KafkaError

from rcps_ops._util.child_process import child_process
from rcps_ops.config.loading import load_config
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.fencing import FencedWriter
from rcps_ops.io.kafka.writing import Record
from tests.io.kafka.streams import Outputs, configure, event, last_words, numbered
from tests.support.needs import CHECKOUT
from tests.support.service import Service
from tests.support.waiting import wait_until

TAKEN_OVER = "another service has taken over the topic"


def fenced_writer(config):
    writer = FencedWriter(config)
    writer.fence()
    return writer


def test_a_second_service_ends_an_idle_first_whatever_its_group(kafka, tmp_path):
    other = configure(tmp_path / "second", kafka, kafka={"group.id": "another"})
    with (
        Service(configure(tmp_path, kafka)).wait_until_running() as first,
        Service(other).wait_until_running() as second,
    ):
        assert f"{TAKEN_OVER} {kafka.topics['thresholds']!r}" in last_words(first)
        kafka.send(kafka.topics["events"], numbered(range(5)))
        Outputs(kafka).wait_for(second, range(5))
    Outputs(kafka).assert_once_each(range(5))


def test_a_frozen_service_publishes_nothing_when_it_wakes(real_kafka, tmp_path):
    kafka, topics = real_kafka, real_kafka.topics
    skips_history = configure(tmp_path / "second", kafka, service={"start_at": "end"})
    with Service(configure(tmp_path, kafka)).wait_until_running() as first:
        first.process.send_signal(signal.SIGSTOP)
        with Service(skips_history).wait_until_running() as second:
            kafka.send(topics["events"], numbered(range(5)))
            Outputs(kafka).wait_for(second, range(5))
            assert second.stop() == 0
        thresholds = kafka.read_json(topics["thresholds"])
        first.process.send_signal(signal.SIGCONT)
        assert TAKEN_OVER in last_words(first)
    Outputs(kafka).assert_once_each(range(5))
    assert kafka.read_json(topics["thresholds"]) == thresholds


def test_records_that_were_on_their_way_are_discarded(real_kafka, tmp_path):
    config, topic = load_config(configure(tmp_path, real_kafka)), real_kafka.topics["requests"]
    real_kafka.create(topic)
    old = fenced_writer(config)
    successors = []
    old.write([Record(topic, None, b"1")])

    def replaced_in_mid_batch():
        yield Record(topic, None, b"2")
        old.flush()
        successors.append(fenced_writer(config))
        yield Record(topic, None, b"3")

    with pytest.raises(BrokerError, match=TAKEN_OVER):
        old.write(replaced_in_mid_batch())
    successors[0].write([Record(topic, None, b"4")])
    assert real_kafka.read_json(topic) == [1, 4]


def test_a_flow_on_kafka_io_fences_the_service(kafka, tmp_path):
    config = configure(tmp_path, kafka)
    flow = [sys.executable, "-m", "bytewax.run", f'flows.kafka_service:build("{config}")', "-w2"]
    with (
        Service(config).wait_until_running() as service,
        child_process(flow, cwd=CHECKOUT, stdout=subprocess.DEVNULL),
    ):
        assert TAKEN_OVER in last_words(service)
        kafka.send(kafka.topics["events"], numbered([1]))
        outputs = Outputs(kafka)
        wait_until(lambda: outputs.include([1]), "the outputs of the flow")


def test_without_fencing_the_topics_hold_no_transaction_markers(kafka, tmp_path):
    config, topics = configure(tmp_path, kafka, service={"fencing": False}), kafka.topics
    with Service(config).wait_until_running() as service:
        for number in range(3):
            kafka.send(topics["events"], [event(number)])
            service.wait_until(lambda n=number: kafka.read(topics["requests"])[n:], "the request")
    assert [record.offset() for record in kafka.read(topics["requests"])] == [0, 1, 2]


def test_a_transaction_that_kafka_wants_aborted_is_written_again(kafka, tmp_path, monkeypatch):
    """A broker cannot be made to forget a producer at will, so one delivery report says so."""
    config, topic = load_config(configure(tmp_path, kafka)), kafka.topics["requests"]
    kafka.create(topic)
    writer = fenced_writer(config)
    errors = [KafkaError(KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER)]
    report = writer._on_delivery
    monkeypatch.setattr(
        writer, "_on_delivery", lambda error, sent: report(errors.pop() if errors else error, sent)
    )
    writer.write([Record(topic, None, b"1"), Record(topic, None, b"2")])
    assert not errors
    assert kafka.read_json(topic) == [1, 2]
