"""The subscriber and the publisher in forked children, and under gevent."""

import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request

import pytest

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import free_port
from tests.serving.updates import publish
from tests.support.needs import CHECKOUT
from tests.support.waiting import wait_until

CHILDREN = """
import json, multiprocessing, os, sys, time
from rcps_ops import EventPublisher, ThresholdSubscriber

kafka, topics = map(json.loads, sys.argv[1:3])
changes = []
thresholds = ThresholdSubscriber(
    kafka, topics["thresholds"], ready_timeout=90, on_change=lambda _, new: changes.append(new)
)
events = EventPublisher(kafka | {"linger.ms": 200_000}, topics["events"])

def serve(is_changed):
    print("forked", flush=True)
    while not is_changed():
        time.sleep(0.05)
    events.publish("spam", "child", score=thresholds.get("spam").threshold)

with thresholds, events:
    events.publish("spam", "parent", score=thresholds.get("spam").threshold)
    if sys.argv[3] == "multiprocessing":
        # This child makes no call until it has been told of the change.
        context = multiprocessing.get_context("fork")
        child = context.Process(target=serve, args=[lambda: changes[1:]])
        child.start()
        child.join()
        sys.exit(child.exitcode)
    pid = os.fork()
    if pid:
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    serve(lambda: thresholds.get("spam").threshold != 0.5)
"""

# As under a server that forks in C.
WITHOUT_HOOKS = """
import os
import rcps_ops.serving.follower
register = os.register_at_fork
os.register_at_fork = lambda **_: None
import rcps_ops.serving.subscriber
os.register_at_fork = register
"""

FORK_AT_ONCE = """
import json, os, sys, time
from rcps_ops import EventPublisher

started = time.monotonic()
events = EventPublisher(json.loads(sys.argv[1]))
if os.fork():
    print(time.monotonic() - started)
    assert os.wait()[1] == 0
"""

UNDER_GEVENT = """
from gevent import monkey
monkey.patch_all()

import gevent, json, sys, time
from rcps_ops import EventPublisher, RcpsOpsError, ThresholdSubscriber

def turns_of_another_greenlet(wait):
    waiting = gevent.spawn(wait)
    turns = 0
    while not waiting.ready():
        time.sleep(0.001)
        turns += 1
    waiting.get()
    return turns

def flush_in_vain():
    events = EventPublisher(nowhere)
    events.publish("spam", 1, score=0.5)
    try:
        events.flush(2)
    except RcpsOpsError:
        pass

kafka, nowhere = map(json.loads, sys.argv[1:3])
turns = [turns_of_another_greenlet(flush_in_vain)]
for properties, ready_timeout in ((kafka, 90), (nowhere, 0)):
    with ThresholdSubscriber(properties, sys.argv[3], ready_timeout=ready_timeout):
        turns.append(turns_of_another_greenlet(lambda: time.sleep(2)))
print(json.dumps(turns))
"""


@pytest.fixture
def topics(kafka):
    for role in ("events", "thresholds"):
        kafka.create(kafka.topics[role])
    publish(kafka, 0.5)
    return kafka.topics


@pytest.mark.parametrize(
    ("worker", "preloads", "patches_first"),
    [
        ("gthread", True, False),
        ("sync", True, False),
        ("gevent", False, False),
        ("gevent", True, False),
        ("gevent", True, True),
    ],
)
def test_gunicorn_workers_follow_the_threshold_and_deliver_every_event(
    kafka, topics, tmp_path, worker, preloads, patches_first
):
    environment = os.environ | {
        "KAFKA": json.dumps(kafka.properties),
        "TOPICS": json.dumps(topics),
        "PATCH_FIRST": "yes" if patches_first else "",
        "CLOSES": "yes" if worker == "gevent" else "",
    }
    sent = []

    def answer_at(threshold):
        sent.append(str(len(sent)))
        with urllib.request.urlopen(f"{url}/?{sent[-1]}", timeout=120) as response:
            answer = json.load(response)
        return answer["changes"][-1] == answer["threshold"] == threshold and answer

    log = tmp_path / "log"
    with socket.create_server(("127.0.0.1", 0)) as listener, log.open("w") as errors:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "gunicorn", "tests.serving.web_app:app", "-k", worker]
        command += ["--bind", f"fd://{listener.fileno()}", "--no-control-socket"]
        command += ["--timeout", "120", "--graceful-timeout", "120", *["--preload"] * preloads]
        options = {"cwd": CHECKOUT, "env": environment, "pass_fds": [listener.fileno()]}
        with child_process(command, stderr=errors, **options) as server:
            first = answer_at(0.5)
            publish(kafka, 0.4)
            assert wait_until(lambda: answer_at(0.4), "the change")["changes"] == [0.5, 0.4]
            # The worker's successor is forked from a server that has long been running.
            os.kill(first["pid"], signal.SIGTERM)
            wait_until(lambda: log.read_text().count("Booting worker") == 2, "a new worker")
            publish(kafka, 0.3)
            assert wait_until(lambda: answer_at(0.3), "the next change")["pid"] != first["pid"]
            server.terminate()
            assert server.wait(120) == 0
    assert "Traceback" not in log.read_text(), log.read_text()
    assert sorted(event["event_id"] for event in kafka.read_json(topics["events"])) == sorted(sent)


@pytest.mark.parametrize("how", ["multiprocessing", "os.fork", "without hooks"])
def test_a_child_sees_the_change_and_sends_only_its_own_events(kafka, topics, how):
    script = WITHOUT_HOOKS + CHILDREN if how == "without hooks" else CHILDREN
    command = [sys.executable, "-c", script, json.dumps(kafka.properties), json.dumps(topics), how]
    with child_process(command, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == "forked\n"
        publish(kafka, 0.4)
        assert parent.wait(120) == 0
    events = [(event["event_id"], event["score"]) for event in kafka.read_json(topics["events"])]
    assert events == [("child", 0.4), ("parent", 0.5)]


def test_a_fork_waits_until_a_new_client_has_had_time_to_look_up_its_brokers(kafka):
    command = [sys.executable, "-c", FORK_AT_ONCE, json.dumps(kafka.properties)]
    assert float(subprocess.check_output(command, timeout=300)) >= 1


def test_under_gevent_no_wait_holds_up_the_other_greenlets(kafka, topics):
    nowhere = {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    arguments = [json.dumps(kafka.properties), json.dumps(nowhere), topics["thresholds"]]
    output = subprocess.check_output([sys.executable, "-c", UNDER_GEVENT, *arguments], timeout=300)
    # A wait that blocks leaves one or two turns, and one that does not leaves about a thousand.
    assert min(json.loads(output)) > 10
