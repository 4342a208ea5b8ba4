"""Each flow in flows/, by the command in its docstring."""

import json
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from rcps_ops._util.child_process import child_process
from tests.support.needs import CHECKOUT
from tests.support.service import write_config
from tests.support.waiting import wait_until


@pytest.fixture(autouse=True)
def in_a_copy_of_the_checkout(tmp_path, monkeypatch):
    (tmp_path / "flows").symlink_to(CHECKOUT / "flows")
    monkeypatch.chdir(tmp_path)


def commands(name):
    lines = (CHECKOUT / "flows" / f"{name}.py").read_text().splitlines()
    return [
        line.replace("python", shlex.quote(sys.executable), 1)
        for line in lines
        if line.startswith(("python ", "mkdir "))
    ]


def printed(name):
    (command,) = commands(name)
    output = subprocess.check_output(shlex.split(command), text=True, timeout=90)
    return [json.loads(line) for line in output.splitlines()]


def test_from_files(tmp_path):
    rng = np.random.default_rng(0)
    scores = rng.random(3000)
    for name, field, values in (
        ("events", "score", scores),
        ("labels", "label", rng.random(3000) < scores),
    ):
        rows = [{"model": "m", "event_id": at, field: v} for at, v in enumerate(values.tolist())]
        (tmp_path / f"{name}.jsonl").write_text("\n".join([*map(json.dumps, rows), "{oops"]))
    messages = printed("from_files")
    last = [message for message in messages if "threshold" in message][-1]
    assert (last["status"], last["labels"]) == ("certified", 3000)
    assert 0.53 < last["threshold"] < 0.65
    assert sum("reason" in message for message in messages) == 2


def test_embedded():
    last = printed("embedded")[-1]
    assert (last["status"], last["risk"]) == ("certified", "MissedFraud")
    assert 0.01 < last["threshold"] ** 1.5 / 6 < 0.023  # its true risk


def test_kafka_service(kafka, tmp_path):
    write_config(tmp_path, kafka, {"m": {"risk": "false_positive", "target_risk": 0.1}})
    *set_up, run = map(shlex.split, commands("kafka_service"))
    for command in set_up:
        subprocess.run(command, check=True)
    kafka.create(kafka.topics["events"])
    kafka.send(kafka.topics["events"], [{"model": "m", "event_id": 1, "score": 0.5}])
    with child_process(run) as process:
        (update,) = wait_until(lambda: kafka.read_json(kafka.topics["thresholds"]), "a threshold")
        process.send_signal(signal.SIGTERM)
        assert process.wait(90) == 0
    assert update["status"] == "warming_up"
