import ipaddress
import socket
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.errors import BrokerError
from tests.support.apache_kafka import ConfiguredKafka
from tests.support.kafka import KafkaHelper


def fill(broker):
    helper = KafkaHelper(broker.properties)
    helper.create("kept")
    helper.send("kept", [{"n": 1}])
    helper.close()


def test_embedded_broker_keeps_its_data_over_a_stop():
    with EmbeddedBroker() as broker:
        fill(broker)
        broker.stop()
        with pytest.raises(BrokerError, match="not running"):
            broker.check_running()
        broker.start()
        assert KafkaHelper(broker.properties).read_json("kept") == [{"n": 1}]
    assert not broker.data_dir.exists()


def test_apache_kafka_keeps_its_data_over_a_kill(tmp_path):
    # The node waits out its earlier life's session before it serves again.
    quick_return = {"broker.session.timeout.ms": 3000}
    with ConfiguredKafka(quick_return, tmp_path / "dätä 😀") as broker:
        fill(broker)
        broker.kill()
        broker.start()
        assert KafkaHelper(broker.properties).read_json("kept") == [{"n": 1}]
        assert (broker.data_dir / "kafka" / "kept-0").is_dir()


def test_a_broker_outlives_the_thread_that_started_it(tmp_path):
    broker = EmbeddedBroker(data_dir=tmp_path)
    try:
        with ThreadPoolExecutor() as pool:
            pool.submit(broker.start).result()
        fill(broker)
        broker.check_running()
    finally:
        broker.kill()


def test_brokers_listen_on_loopback_only(apache_kafka):
    with EmbeddedBroker() as embedded:
        listening = [
            connection.laddr
            for process in apache_kafka._processes + embedded._processes
            for connection in psutil.Process(process.pid).net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
    assert {apache_kafka.port, embedded.port} <= {address.port for address in listening}
    for address in listening:
        assert ipaddress.ip_address(address.ip.removeprefix("::ffff:")).is_loopback


def test_a_taken_port_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(BrokerError, match=f"cannot listen on 127.0.0.1:{port}"):
            EmbeddedBroker(port, tmp_path).start()


def test_a_data_directory_serves_one_broker(tmp_path):
    with EmbeddedBroker(data_dir=tmp_path), pytest.raises(BrokerError, match="another broker"):
        EmbeddedBroker(data_dir=tmp_path).start()


def test_a_failed_start_shows_kafkas_reason(tmp_path):
    broker = ConfiguredKafka({"num.io.threads": "many"}, tmp_path)
    with pytest.raises(BrokerError, match=r"many for configuration num\.io\.threads"):
        broker.start()


def test_kafkas_own_tools_run(apache_kafka, real_kafka):
    topic = real_kafka.topics["events"]
    real_kafka.create(topic)
    tool = "org.apache.kafka.tools.TopicCommand"
    assert topic in apache_kafka.run_tool(
        tool, "--bootstrap-server", apache_kafka.address, "--list"
    )
