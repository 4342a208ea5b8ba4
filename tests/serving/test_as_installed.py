"""Serving in processes of its own: what it imports, Python 3.13, and the FastAPI example."""

import json
import os
import subprocess
import sys
import urllib.request

from rcps_ops import __version__
from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import free_port, is_listening
from tests.serving.updates import publish
from tests.support.needs import CHECKOUT, needs_program
from tests.support.service import write_config
from tests.support.waiting import wait_until

WITHOUT_THE_CHECKOUT = {name: on for name, on in os.environ.items() if name != "PYTHONPATH"}
SERVE = """
import json, sys
from rcps_ops import EventPublisher, ThresholdSubscriber

kafka, topics = map(json.loads, sys.argv[1:])
with (
    ThresholdSubscriber(kafka, topics["thresholds"], ready_timeout=90) as thresholds,
    EventPublisher(kafka, topics["events"]) as events,
):
    events.publish("spam", 1, score=0.7)
    flag = thresholds.get("spam").apply(0.7)
print(json.dumps([flag, sys.version_info[:2], list(sys.modules)]))
"""


def serve_once(python, kafka, directory):
    for role in ("events", "thresholds"):
        kafka.create(kafka.topics[role])
    publish(kafka, 0.5)
    command = [python, "-c", SERVE, json.dumps(kafka.properties), json.dumps(kafka.topics)]
    environment = None if python == sys.executable else WITHOUT_THE_CHECKOUT
    output = subprocess.check_output(command, cwd=directory, env=environment)
    flag, version, modules = json.loads(output)
    assert flag is True
    assert kafka.read_json(kafka.topics["events"])[0]["score"] == 0.7
    return version, set(modules)


def test_it_imports_no_calibration_code_and_neither_bytewax_nor_an_extra(kafka, tmp_path):
    _, modules = serve_once(sys.executable, kafka, tmp_path)
    assert "confluent_kafka" in modules
    assert not modules & {"bytewax", "torch", "fastavro", "httpx", "httpx2"}
    calibration = ("calibrator", "eprocess", "sampling.policies")
    assert not modules & {f"rcps_ops.core.{name}" for name in calibration}


def test_it_installs_and_works_on_python_3_13(kafka, tmp_path):
    base = needs_program("python3.13", "RCPS_OPS_TEST_PYTHON313")
    uv, python = [sys.executable, "-m", "uv", "--quiet"], tmp_path / "env" / "bin" / "python"
    subprocess.run([*uv, "venv", "--python", base, tmp_path / "env"], check=True)
    subprocess.run([*uv, "pip", "install", "--python", python, CHECKOUT], check=True)
    assert serve_once(python, kafka, tmp_path)[0] == [3, 13]


def test_the_serving_distribution_works_without_bytewax_and_says_how_to_add_it(kafka, tmp_path):
    uv, python = [sys.executable, "-m", "uv", "--quiet"], tmp_path / "env" / "bin" / "python"
    subprocess.run([*uv, "venv", "--python", sys.executable, tmp_path / "env"], check=True)
    # This builds the source distribution, and the wheel from that.
    built = tmp_path / "dist"
    subprocess.run([*uv, "build", "--out-dir", built, CHECKOUT / "packaging/serving"], check=True)
    (wheel,) = built.glob(f"rcps_ops_serving-{__version__}-*.whl")
    subprocess.run([*uv, "pip", "install", "--python", python, wheel], check=True)
    serve_once(python, kafka, tmp_path)
    config = write_config(tmp_path, kafka, {"spam": {"risk": "false_positive", "target_risk": 0.1}})
    run = [python.with_name("rcps-ops"), "run", config]
    refusal = subprocess.run(run, capture_output=True, text=True, env=WITHOUT_THE_CHECKOUT)
    assert refusal.returncode == 1
    assert 'pip install "bytewax' in refusal.stderr


def test_the_fastapi_example_scores_publishes_and_applies(kafka):
    kafka.create(kafka.topics["events"])
    kafka.create(kafka.topics["thresholds"])
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "--app-dir", "examples", "fastapi_app:app"]
    environment = os.environ | {
        "KAFKA_BOOTSTRAP_SERVERS": kafka.properties["bootstrap.servers"],
        "EVENTS_TOPIC": kafka.topics["events"],
        "THRESHOLDS_TOPIC": kafka.topics["thresholds"],
    }

    def call(path, text=None):
        body = text and json.dumps({"text": text}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}{path}", body, {"Content-Type": "application/json"}
        )
        with urllib.request.urlopen(request, timeout=90) as response:
            return json.load(response)

    with child_process([*command, "--port", str(port)], cwd=CHECKOUT, env=environment) as server:
        wait_until(lambda: is_listening(port), "the example to listen")
        first = call("/moderate", "have a nice day")
        assert (first["flagged"], first["status"]) == (True, None)
        publish(kafka, 0.5, "toxicity", rule="score >= threshold", risk="false_negative")
        wait_until(lambda: not call("/moderate", "have a nice day")["flagged"], "the threshold")
        last = call("/moderate", "you idiot!")
        assert (last["score"], last["flagged"], last["status"]) == (0.5, True, "certified")
        assert call("/health") == {"events_lost": 0}
        server.terminate()
        server.wait(90)
    event = kafka.read_json(kafka.topics["events"])[-1]
    assert (event["event_id"], event["payload"]) == (last["event_id"], {"text": "you idiot!"})
