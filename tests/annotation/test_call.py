"""`rcps-ops bridge call`, in a process of its own."""

import signal
import subprocess
import sys
from collections import Counter

import pytest

from rcps_ops.cli import main
from tests.annotation.queues import BINARY, PETS, Labels, ask, bridge, from_now, request, withdraw
from tests.support.service import Service, write_config

JUDGES = """
import asyncio, sys, time
from pathlib import Path

def note(request):
    with open("calls", "a") as calls:
        calls.write(request.event_id + "\\n")
    return Path("calls").read_text().split().count(request.event_id)

def echo(request):
    note(request)
    return request.payload

def gated(request):
    note(request)
    while request.payload == "wait" and not Path("go").exists():
        time.sleep(0.02)
    return True

async def moody(request):
    count = note(request)
    await asyncio.sleep(0)
    if request.payload == "exit":
        sys.exit(3)
    if request.payload == "always" or (request.payload == "once" and count == 1):
        raise TimeoutError("the judge is busy")
    return "perhaps" if request.payload == "junk" else 1

def stuck(request):
    if note(request) == 1 and request.payload == "hang":
        time.sleep(600)
    while request.payload == "slow" and not Path("go").exists():
        time.sleep(0.02)
    return True

async def stuck_async(request):
    try:
        await asyncio.sleep(600 if note(request) == 1 else 0)
    except asyncio.CancelledError:
        Path("cancelled").touch()
        raise
    return True

def two(request, other): ...
"""


@pytest.fixture
def calls(tmp_path):
    (tmp_path / "judges.py").write_text(JUDGES)
    (tmp_path / "calls").touch()
    return lambda: Counter((tmp_path / "calls").read_text().split())


def test_only_open_requests_are_asked_and_each_only_once(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY, "pets-*": PETS})
    kafka.create(kafka.topics["labels"])
    earlier = [("done", 1), ("badly-done", "perhaps")]
    kafka.send(
        kafka.topics["labels"],
        [b"{", *({"model": "spam", "event_id": at, "label": label} for at, label in earlier)],
    )
    first = request("spam", "007", True, version="v2")
    ask(
        kafka,
        *(first, first, b"not JSON", None),
        request("spam", "late", True, due_in=-1),
        request("unknown", "stranger", True),
        request("spam", "done", False),
        request("spam", "badly-done", False),
        request("pets-eu", "pet", 1),
        request("spam", "unsure", None),
    )
    with bridge(tmp_path, "call", "judges:echo", config) as running:
        running.wait_until(lambda: len(calls()) == 4, "four calls")
        ask(kafka, first, request("spam", "last", False))
        running.wait_until(lambda: "last" in calls(), "the last call")
        assert running.stop(signal.SIGINT) == 0
        assert "Ignoring offset 2" in running.log
    assert calls() == Counter(["007", "badly-done", "pet", "unsure", "last"])
    labels = [each.value() for each in kafka.read(kafka.topics["labels"])]
    assert sorted(labels[3:]) == [
        b'{"model":"pets-eu","model_version":null,"event_id":"pet","label":"dog"}',
        b'{"model":"spam","model_version":"v2","event_id":"007","label":1}',
        b'{"model":"spam","model_version":null,"event_id":"badly-done","label":0}',
        b'{"model":"spam","model_version":null,"event_id":"last","label":0}',
        b'{"model":"spam","model_version":null,"event_id":"unsure","label":null}',
    ]


def test_a_kill_repeats_only_the_calls_under_way_and_a_stop_none(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    # The first call is slow, so that later answers overtake it.
    slow = {0, 20, 21, 22, 23}
    ask(kafka, *(request("spam", at, "wait" if at in slow else "") for at in range(30)))
    labels, arguments = Labels(kafka), ("call", "judges:gated", config, "--concurrency", 3)
    with bridge(tmp_path, *arguments) as running:
        running.wait_until(lambda: calls()["21"], "three calls that wait")
        labels.wait_for(running, 19)
        running.stop(signal.SIGKILL)
    assert set(calls()) == set(map(str, range(22)))

    with bridge(tmp_path, *arguments) as running:
        running.wait_until(lambda: calls().total() == 25, "those calls again")
        running.process.send_signal(signal.SIGTERM)
        running.wait_for_log("for the calls under way")
        (tmp_path / "go").touch()
        assert running.process.wait(90) == 0
    assert calls().total() == 25

    with bridge(tmp_path, *arguments) as running:
        labels.wait_for(running, 30)
    assert calls() == Counter(map(str, [*range(30), 0, 20, 21]))
    assert len(labels.messages) == 30


def test_failures_are_retried_and_then_left_open(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    ask(kafka, *(request("spam", mood, mood) for mood in ("exit", "always", "junk", "once", "ok")))
    with bridge(tmp_path, "call", "judges:moody", config, "--retries", 1) as running:
        running.wait_until(lambda: running.log.count("stays open") == 2, "giving up")
        Labels(kafka).wait_for(running, 2)
        assert running.stop() == 0
        assert "TimeoutError('the judge is busy') at " in running.log
        assert "event 'junk' of 'spam' is unusable: label 'perhaps'" in running.log
    assert calls() == {"exit": 2, "always": 2, "junk": 1, "once": 2, "ok": 1}
    assert {each["event_id"] for each in kafka.read_json(kafka.topics["labels"])} == {"once", "ok"}


def test_a_call_that_hangs_times_out_and_a_late_answer_is_used_once(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    ask(kafka, *(request("spam", each, each) for each in ("hang", "slow", "ok")))
    labels, options = Labels(kafka), ("--concurrency", 1, "--timeout", "300ms")
    with bridge(tmp_path, "call", "judges:stuck", config, *options) as running:
        assert set(labels.wait_for(running, 2)) == {"hang", "ok"}
        running.wait_until(lambda: running.log.count("'slow' of 'spam' failed") > 1, "time-outs")
        (tmp_path / "go").touch()  # only calls that have timed out are left to answer
        labels.wait_for(running, 3)
        assert running.stop() == 0
        assert "no answer came within --timeout" in running.log
    assert len(kafka.read(kafka.topics["labels"])) == 3


def test_an_async_call_is_cancelled_and_tried_again_before_the_deadline(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    options = ("--retries", 0, "--timeout", "500ms")
    with bridge(tmp_path, "call", "judges:stuck_async", config, *options) as running:
        ask(kafka)
        running.wait_for_log("Running")
        ask(kafka, request("spam", "a", due_in=12))
        assert Labels(kafka).wait_for(running, 1) == {"a": 1}
        assert "The request stays open, and is tried again" in running.log
    assert (tmp_path / "cancelled").exists()


def test_withdrawn_requests_are_not_called(kafka, tmp_path, calls):
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    withdraw(kafka, "spam", from_now(-50))
    ask(kafka, *(request("spam", age, 1, requested_at=from_now(-age)) for age in (60, 40)))
    with bridge(tmp_path, "call", "judges:echo", config) as running:
        assert Labels(kafka).wait_for(running, 1) == {"40": 1}
        assert running.stop() == 0
        assert "WARNING" not in running.log
    assert calls() == {"40": 1}


def test_each_queue_gets_its_own_models_from_the_service(kafka, tmp_path, calls):
    own_topic = kafka.topics["requests"] + "-own"
    everything = BINARY | {"policy": "all", "budget": 1}
    models = {"spam": everything | {"requests_topic": own_topic}, "fraud-*": everything}
    config = write_config(tmp_path, kafka, models)
    labels, thresholds = Labels(kafka), kafka.tail(kafka.topics["thresholds"])
    events = [
        {
            "model": model,
            "model_version": 3,
            "event_id": f"{model}/{at}",
            "score": 0.5,
            "payload": 1,
        }
        for model in ("fraud-us", "fraud-eu", "spam")
        for at in range(200)
    ]
    wanted = ("--model", "spam", "--model", "fraud-e*")
    certified = set()

    def are_certified():
        """Below the score, which only labels can prove safe."""
        updates = thresholds.poll_json()
        certified.update(each["model"] for each in updates if each["threshold"] < 0.5)
        return len(certified) >= 2

    # The bridge comes first, so it has to notice the topics when the service makes them.
    with bridge(tmp_path, "call", "judges:echo", config, *wanted) as running:
        running.wait_for_log("Running")
        with Service(config).wait_until_running() as service:
            kafka.send(kafka.topics["events"], events)
            labels.wait_for(running, 400)
            service.wait_until(are_certified, "certification")
    assert certified == {each["model"] for each in labels.messages} == {"spam", "fraud-eu"}
    assert {each["model"] for each in kafka.read_json(own_topic)} == {"spam"}
    shared = kafka.read_json(kafka.topics["requests"])
    assert {each["model"] for each in shared} == {"fraud-us", "fraud-eu"}
    assert kafka.read(kafka.topics["dead_letters"]) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["call", "judges:absent"], "cannot load 'judges:absent'"),
        (["call", "judges:two"], "function of one argument"),
        (["call", "judges:time"], "function of one argument"),
        (["call", "judges:echo", "--concurrency", "0"], "--concurrency must be"),
        (["call", "judges:echo", "--retries", "-1"], "--retries must be"),
        (["call", "judges:echo", "--timeout", "soon"], "--timeout must be a duration"),
        (["call", "judges:echo", "--calls-per-minute", "0"], "--calls-per-minute must be"),
        (["call", "judges:echo", "--model", "spma"], "matches none of spam"),
        (["call", "judges:echo", "--model", "spam@2"], "leave the version out"),
        (["label-studio"], "add a section [label_studio]"),
    ],
)
def test_mistakes_are_named(arguments, message, kafka, tmp_path, calls, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    config = write_config(tmp_path, kafka, {"spam": BINARY})
    assert main(["bridge", *arguments, str(config)]) == 2
    assert message in capsys.readouterr().err


def test_nothing_here_imports_bytewax():
    script = """
import importlib, pkgutil, sys
import rcps_ops.annotation as package, rcps_ops.service.logs
for found in pkgutil.walk_packages(package.__path__, "rcps_ops.annotation."):
    importlib.import_module(found.name)
watched = {"bytewax", "httpx", "openai", "openpyxl", "rcps_ops.annotation.bridges.call"}
print(sorted(watched & set(sys.modules)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "['rcps_ops.annotation.bridges.call']"
