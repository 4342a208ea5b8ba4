import signal
import subprocess
import sys

import psutil
import pytest

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import free_port
from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.support.kafka import KafkaHelper
from tests.support.waiting import wait_until


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def command(port, tmp_path):
    arguments = ["broker", "--embedded", f"--port={port}", f"--data-dir={tmp_path}"]
    with child_process(
        [sys.executable, "-m", "rcps_ops", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert f"127.0.0.1:{port}" in process.stdout.readline()
        yield process


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop_signal", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_with_its_data_saved(command, port, tmp_path, stop_signal):
    helper = KafkaHelper({"bootstrap.servers": f"127.0.0.1:{port}"})
    helper.create("kept")
    helper.send("kept", [{"n": 1}])
    helper.close()
    command.send_signal(stop_signal)
    assert command.communicate() == ("Stopped.\n", "")
    assert command.returncode == 0
    with EmbeddedBroker(port, tmp_path):
        assert helper.read_json("kept") == [{"n": 1}]


def test_no_child_outlives_a_killed_parent(command):
    children = psutil.Process(command.pid).children(recursive=True)
    assert "noida-db" in [child.name() for child in children]
    command.kill()
    wait_until(lambda: all(map(has_ended, children)), "the children to end")


def test_a_dead_broker_is_reported(command):
    (broker,) = [
        each for each in psutil.Process(command.pid).children() if each.name() == "noida-db"
    ]
    broker.kill()
    assert "exited with status -9" in command.communicate()[1]
    assert command.returncode == 1
