"""Several processes, on one machine or as a cluster, on Apache Kafka."""

import re
import shutil
import signal
import socket
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from rcps_ops._util.ports import is_listening
from rcps_ops.cli import main
from rcps_ops.service.cluster.local_workers import loopback_addresses
from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state
from tests.support.traffic import MODEL, Traffic
from tests.support.waiting import wait_until

NAMES = [f"model-{number}" for number in range(6)]
MODELS = {"model-*": {**MODEL, "budget": 0.2}}


def flags_on_the_page():
    """Those of the manual's commands: for one machine, for process 0, and for process 1."""
    page = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    return re.findall(r"^rcps-ops run rcps-ops.toml (.*)", page, re.M)


def worker_of(service):
    children = psutil.Process(service.process.pid).children()
    (worker,) = [child for child in children if "--process-id=1" in child.cmdline()]
    return worker


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def error_of(service):
    """The one line that a failed service ends with."""
    assert service.process.wait(90) > 0
    log = service.log
    assert not any(noise in log for noise in ("Traceback", "panic", "FATAL"))
    (line,) = [line for line in log.splitlines() if line.startswith("rcps-ops: ")]
    return line


class Hosts(ExitStack):
    """Two commands with a directory each, as if on two hosts."""

    def __init__(self, root, kafka, **sections):
        super().__init__()
        self.addresses, self.state = loopback_addresses(2), root / "0" / "state"
        self._configs = [write_config(root / name, kafka, MODELS, **sections) for name in "01"]

    def launch(self, process_id, addresses=None):
        here = ",".join(addresses or self.addresses)
        flags = flags_on_the_page()[1 + process_id].replace("host-0:2101,host-1:2101", here)
        assert flags.endswith(f"--addresses {here}")
        return self.enter_context(Service(self._configs[process_id], *flags.split()))

    def start(self):
        return [service.wait_until_running() for service in (self.launch(0), self.launch(1))]


def test_one_process_to_two_and_back_keeps_every_model_also_when_one_is_killed(
    real_kafka, tmp_path
):
    config, state = write_config(tmp_path, real_kafka, MODELS), tmp_path / "state"
    traffic = Traffic(real_kafka, NAMES)
    for flags in ("--processes 1", flags_on_the_page()[0]):
        with Service(config, *flags.split()).wait_until_running() as service:
            traffic.send(500)
            traffic.wait_until_drained(service, state)
            assert service.stop() == 0
        assert traffic.audit_end(read_state(state)) == 0

    with traffic.flowing(burst=15):
        with Service(config, "--processes", 2).wait_until_running() as service:
            traffic.wait_for_progress(service)
            time.sleep(0.5)
            worker_of(service).kill()
            assert "lost process 1" in error_of(service)
        traffic.audit_checkpoint(read_state(state))

        with Service(config, "--processes", 2).wait_until_running() as service:
            traffic.wait_for_progress(service)
            worker = worker_of(service)
            service.stop(signal.SIGKILL)
            wait_until(lambda: has_ended(worker), "the end of process 1")
        traffic.audit_checkpoint(read_state(state))

    with Service(config).wait_until_running() as service:
        traffic.wait_until_drained(service, state)
        assert service.stop() == 0
    traffic.audit_end(read_state(state))


def test_a_cluster_survives_a_lost_host_and_all_of_it_notices_a_lost_state(real_kafka, tmp_path):
    traffic, topic = Traffic(real_kafka, NAMES), real_kafka.topics["thresholds"]
    with Hosts(tmp_path, real_kafka) as hosts:
        with traffic.flowing(burst=15):
            first, second = hosts.start()
            traffic.wait_for_progress(first)
            time.sleep(0.5)
            first.stop(signal.SIGKILL)
            assert f"lost process 0 ({hosts.addresses[0]})" in error_of(second)
        first, second = hosts.start()
        traffic.wait_until_drained(first, hosts.state)
        assert second.stop() == 0
        assert first.process.wait(90) == 0, "a signal to one process stops them all in order"
        traffic.audit_end(read_state(hosts.state))
        assert not (tmp_path / "1" / "state").exists()

        shutil.rmtree(hosts.state)
        both = hosts.start()

        def renewed():
            updates = real_kafka.read_json(topic)
            return {each["model"] for each in updates if each["generation"] == 2} == set(NAMES)

        both[0].wait_until(renewed, "generation 2 of every model")
        told = [service.log.count("but its state is lost") for service in both]
        assert sum(told) == len(NAMES) and min(told) > 0


def test_a_wrong_peer_is_refused_and_a_silent_one_ends_the_cluster(real_kafka, tmp_path):
    with Hosts(tmp_path, real_kafka) as hosts:
        wrong = hosts.launch(1, [*hosts.addresses, *loopback_addresses(1)])
        first = hosts.launch(0)
        assert "check --process-id and --addresses" in error_of(wrong)
        assert is_listening(int(hosts.addresses[0].rpartition(":")[2]))  # as a probe would
        # Only this process has a short timeout, so a slow start cannot end the test early.
        write_config(tmp_path / "1", real_kafka, MODELS, service={"outage_timeout": "8s"})
        second = hosts.launch(1).wait_until_running()
        first.process.send_signal(signal.SIGSTOP)
        assert "silent for longer than service.outage_timeout" in error_of(second)
        first.process.send_signal(signal.SIGCONT)
        assert "process 1" in error_of(first)


@pytest.mark.parametrize("process_id", [0, 1])
def test_a_peer_that_never_comes_ends_the_wait(real_kafka, tmp_path, process_id):
    with Hosts(tmp_path, real_kafka, service={"outage_timeout": "500ms"}) as hosts:
        other = 1 - process_id
        expected = f"waiting for process {other} ({hosts.addresses[other]}"
        assert expected in error_of(hosts.launch(process_id))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_during_start_up_is_a_clean_stop(real_kafka, tmp_path, number):
    with socket.create_server(("127.0.0.1", 0)) as mute_broker:
        address = f"127.0.0.1:{mute_broker.getsockname()[1]}"
        real_kafka.properties["bootstrap.servers"] = address
        config = write_config(tmp_path, real_kafka, MODELS)
        count = 2 if number == signal.SIGTERM else 1
        with Service(config, "--processes", count) as service:
            mute_broker.settimeout(90)
            with mute_broker.accept()[0]:
                children = psutil.Process(service.process.pid).children()
                assert service.stop(number) == 0
            wait_until(lambda: all(map(has_ended, children)), "the end of its children")
            assert service.log.count("Stopped before it had started.") == 1
            assert "Traceback" not in service.log


def test_a_second_service_on_one_state_directory_is_refused(real_kafka, tmp_path):
    config, traffic = write_config(tmp_path, real_kafka, MODELS), Traffic(real_kafka, NAMES)
    with Service(config).wait_until_running() as service:
        with Service(config, "--processes", 2) as second:
            assert f"another service is using the state directory {tmp_path}" in error_of(second)
        traffic.send(10)
        service.wait_until(lambda: peek_state(tmp_path / "state").total("events") == 60, "events")


@pytest.mark.parametrize("count", [1, 2])
def test_an_error_in_the_dataflow_is_one_line_and_commits_nothing(real_kafka, tmp_path, count):
    real_kafka.create(real_kafka.topics["thresholds"], max_message_bytes=100)
    Traffic(real_kafka, NAMES).send(10)
    with Service(write_config(tmp_path, real_kafka, MODELS), "--processes", count) as service:
        assert repr(real_kafka.topics["thresholds"]) in error_of(service)
    stored = read_state(tmp_path / "state")
    assert stored.total("events") == stored.offsets.get(real_kafka.topics["events"], 0) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 0", "--processes must be from 1"),
        ("--process-id 0", "both --process-id and --addresses"),
        ("--addresses 127.0.0.1:1", "both --process-id and --addresses"),
        ("--processes 2 --process-id 0 --addresses 127.0.0.1:1", "either --processes"),
        ("--process-id 0 --addresses 127.0.0.1", "'127.0.0.1' is not host:port"),
        ("--process-id 0 --addresses 127.0.0.1:70000", "is not host:port"),
        ("--process-id 0 --addresses 127.0.0.1:1,127.0.0.1:1", "one address twice"),
        ("--process-id 2 --addresses 127.0.0.1:1,127.0.0.1:2", "it counts from 0"),
    ],
)
def test_wrong_flags_are_explained(capsys, tmp_path, flags, message):
    assert main(["run", str(tmp_path / "absent.toml"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
