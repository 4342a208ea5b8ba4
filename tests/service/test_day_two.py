"""Pins, the record, retiring and backups, on the real service."""

import json
import shutil
import signal
import subprocess
import sys
import tarfile
from contextlib import ExitStack, contextmanager
from io import BytesIO

import pytest

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import free_port
from tests.support.kafka import partitions_of
from tests.support.monitoring import calibrated_events, command, get, models_of
from tests.support.needs import CHECKOUT
from tests.support.service import Annotator, Service, write_config

SPAM = {"risk": "false_positive", "target_risk": 0.1, "budget": 0.5}
SUBSCRIBER = """
import json, sys, time
import rcps_ops
from rcps_ops.serving import ThresholdSubscriber
assert rcps_ops.__file__.startswith(sys.argv[3])
with ThresholdSubscriber(json.loads(sys.argv[1]), sys.argv[2]) as thresholds:
    while True:
        update = thresholds.get("spam")
        print(json.dumps(update and [update.threshold, update.status, update.fallback]), flush=True)
        time.sleep(0.1)
"""


def published(kafka):
    """The last message of each key. A tombstone removes it."""
    records = kafka.read(kafka.topics["thresholds"])
    latest = {record.key().decode(): record.value() for record in records}
    return {key: json.loads(value) for key, value in latest.items() if value}


def certify(kafka, service, config, events, keys):
    annotator = Annotator(kafka, lambda request: request["payload"])
    kafka.send(kafka.topics["events"], events)

    def is_certified():
        annotator.work()
        now = published(kafka)
        models = models_of(config).values()
        counts = [sum(each[count] for each in models) for count in ("events", "pending")]
        statuses = {now.get(key, {}).get("status") for key in keys}
        return counts == [len(events), 0] and statuses == {"certified"}

    service.wait_until(is_certified, "certification")


@contextmanager
def released_subscriber(commit, kafka, directory):
    """Gives a function that tells what the subscriber of that release serves now."""
    archive = subprocess.run(
        ["git", "archive", commit, "rcps_ops"], cwd=CHECKOUT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip(f"needs the commit {commit} in the git history")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(directory, filter="data")
    arguments = [json.dumps(kafka.properties), kafka.topics["thresholds"], str(directory)]
    lines = directory / "served"
    with (
        lines.open("w") as output,
        child_process([sys.executable, "-c", SUBSCRIBER, *arguments], cwd=directory, stdout=output),
    ):
        yield lambda: json.loads(["null", *lines.read_text().split("\n")][-2])


def test_released_subscribers_follow_pins_limits_and_releases_both_ways(kafka, tmp_path):
    config = write_config(tmp_path, kafka, {"spam": SPAM})
    with ExitStack() as stack:
        service = stack.enter_context(Service(config)).wait_until_running()
        subscribers = [
            stack.enter_context(released_subscriber(commit, kafka, tmp_path / commit))
            for commit in ("fd2c1eb", "d6f4b54")
        ]

        def wait_for(*served):
            service.wait_until(lambda: all(each() == [*served] for each in subscribers), served)

        certify(kafka, service, config, calibrated_events("spam", 1500), ["spam"])
        for threshold in (0.2, 0.97):
            result = command("pin", config, "spam", "--threshold", threshold, "--reason", "a test")
            assert result.out.startswith(f"spam: pinned at {threshold} (score > threshold) until")
            wait_for(threshold, "warming_up", True)
        assert "WARNING" in next(line for line in service.log.splitlines() if '"a test"' in line)

        service.stop(signal.SIGKILL)
        service = stack.enter_context(Service(config)).wait_until_running()
        assert "released" in command("unpin", config, "spam").out
        own = published(kafka)["spam"]["threshold"]
        assert 0.5 < own < 0.9
        wait_for(own, "certified", False)
        command("pin", config, "spam", "--threshold", 0.3, "--reason", "briefly", "--for", "4s")
        service.wait_for_log("The pin's time was up")
        wait_for(own, "certified", False)

        for limit, *served in (
            ([0, 0.4], 0.4, "warming_up", True),
            ([0.95, 1], 0.95, "certified", False),
        ):
            assert service.stop() == 0
            write_config(tmp_path, kafka, {"spam": SPAM | {"threshold_range": limit}})
            service = stack.enter_context(Service(config)).wait_until_running()
            wait_for(*served)
        assert service.stop() == 0

    (section,) = json.loads(command("report", config, "--json").out)["thresholds"]
    updates = kafka.read_json(kafka.topics["thresholds"])
    assert [each["threshold"] for each in section["changes"]] == [
        each["threshold"] for each in updates
    ]
    held = [(each["held_by"], each["threshold"]) for each in section["changes"] if each["held_by"]]
    assert held == [("pin", 0.2), ("pin", 0.97), ("pin", 0.3), ("limit", 0.4)]


def test_any_threshold_can_be_pinned_and_retired(kafka, tmp_path):
    named = {name: {"risk": "false_positive", "target_risk": 0.2} for name in ("a", "b")}
    model = {"budget": 0.9, "segments": True, "thresholds": named}
    port = free_port()
    config = write_config(tmp_path, kafka, {"spam": model}, monitoring={"port": port})
    events = [
        event
        for at, (version, segment) in enumerate([(1, "de"), (2, "de"), (2, "fr"), (None, "de")])
        for event in calibrated_events(
            "spam", 300, 1000 * at, model_version=version, segment=segment
        )
    ]
    pin = ("pin", config, "--threshold", 0.25, "--reason", "why not")
    with Service(config).wait_until_running() as service:
        certify(kafka, service, config, events, ["spam@@a/@2", "spam@@a/de@2", "spam@@b/fr@2"])
        assert "choose one, with name@version or --name" in command(*pin, "spam@2").err
        assert (
            "a pin must lie within"
            in command(*pin, "spam@2", "--name", "a", "--threshold", "nan").err
        )
        assert "give a reason" in command(*pin, "spam@2", "--name", "a", "--reason", " ").err
        assert "--for: write a duration" in command(*pin, "spam@2", "--for", "soon").err
        control = f"{kafka.topics['thresholds']}.control"
        assert not partitions_of(kafka.admin, control)

        assert command(*pin, "spam@2", "--name", "a", "--segment", "de").code == 0
        key = "spam@@a/@2"
        bad = [{"threshold": 7}, {"threshold": "x"}, {"threshold": 0.5, "until": 1e300}, {}]
        kafka.send(control, [b"\xff", b"[" * 9999, *({"key": key} | each for each in bad)])
        service.wait_for_log("ignoring a pin")
        service.wait_until(lambda: service.log.count("Ignoring offset") == 5, "five refusals")
        assert [key for key, each in published(kafka).items() if each["held_by"]] == [
            "spam@@a/de@2"
        ]
        assert service.stop() == 0

    retired = {"versions": [1, ""], "segments": ["fr"], "thresholds": ["b"]}
    write_config(tmp_path, kafka, {"spam": model | {"retired": retired}}, monitoring={"port": port})
    for first in (5000, 6000):
        with Service(config).wait_until_running() as service:
            late = [each | {"event_id": first + each["event_id"]} for each in events[::100]]
            kafka.send(kafka.topics["events"], late)
            expected = 606 + 6 * (first == 6000)
            service.wait_until(lambda: models_of(config)["spam@2"]["events"] == expected, "events")  # noqa: B023
            metrics = get(port, "/metrics")[1]
            assert service.stop() == 0
        assert '"de"' in metrics
        assert not any(each in metrics for each in ('version="1"', '"fr"', '"b"'))
        left = {key: each["generation"] for key, each in published(kafka).items()}
        assert left == {"spam@@a/@2": 1, "spam@@a/de@2": 1}
        (status,) = models_of(config).values()
        assert [(each["name"], each["segment"]) for each in status["thresholds"]] == [
            ("a", None),
            ("a", "de"),
        ]


def test_labels_come_from_every_listed_topic_and_cannot_name_a_segments_key(kafka, tmp_path):
    topics = [kafka.topics["labels"], f"{kafka.topics['labels']}-verdicts"]
    config = write_config(
        tmp_path, kafka, {"spam": SPAM | {"budget": 1}}, topics={"labels": topics}
    )
    with Service(config).wait_until_running() as service:
        kafka.send(kafka.topics["events"], calibrated_events("spam", 10))
        for at, topic in enumerate(topics):
            kafka.send(topic, [{"model": "spam", "event_id": at, "label": 1}])
        service.wait_until(lambda: models_of(config).get("spam", {}).get("labels") == 2, "labels")
        # This version's key would be that of the segment de.
        kafka.send(
            topics[1], [{"model": "spam", "model_version": "@/de", "event_id": 3, "label": 1}]
        )
        service.wait_for_log("starts with an @")
        assert list(models_of(config)) == ["spam"]


def test_check_foresees_what_a_restored_backup_loses(kafka, tmp_path):
    config = write_config(tmp_path, kafka, {"spam": SPAM})
    with Service(config).wait_until_running() as service:
        certify(kafka, service, config, calibrated_events("spam", 600), ["spam"])
        assert service.stop() == 0
    shutil.copytree(tmp_path / "state", tmp_path / "backup")
    assert "throws away" not in command("check", config).out
    with Service(config).wait_until_running() as service:
        assert command("reset", "spam", config).code == 0
        assert service.stop() == 0
    shutil.rmtree(tmp_path / "state")
    (tmp_path / "backup").rename(tmp_path / "state")
    labels = models_of(config)["spam"]["labels"]
    assert f"throws away {labels} labels" in " ".join(command("check", config).out.split())


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 1, "there is no record"),
        (["--since", "week"], 2, "--since: write a duration"),
        (["--from", "3/2/2026"], 2, "--from: write a date or a time"),
        (["--from", "2026-03-02", "--to", "2026-03-01"], 2, "must start before it ends"),
        (["--labels", "labels.xlsx"], 2, "end the name in .csv"),
    ],
)
def test_a_report_that_cannot_be_made_says_why(kafka, tmp_path, arguments, code, message):
    result = command("report", write_config(tmp_path, kafka, {"spam": SPAM}), *arguments)
    assert (result.code, result.out) == (code, "")
    assert message in result.err
