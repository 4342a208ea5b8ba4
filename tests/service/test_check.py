"""`rcps-ops check`. Rights are in test_security.py."""

import io
import re
import shutil
from types import SimpleNamespace

import pytest

from rcps_ops._util.ports import HOST, free_port
from rcps_ops.cli import main
from tests.io.kafka.streams import committed, configure, event, run_check
from tests.support.service import Command, write_config


def test_it_says_what_would_be_dead_lettered_and_changes_nothing(real_kafka, tmp_path):
    topic, group = real_kafka.topics["events"], real_kafka.topics["events"] + "-group"
    real_kafka.create(topic)
    bad = [b"{", event(1) | {"score": 7}, *[event(2) | {"model": "ham"}] * 2]
    real_kafka.send(topic, [*[b"too old to be tried"] * 30, *bad, None, *map(event, range(15))])
    config = configure(tmp_path, real_kafka, kafka={"group.id": group})
    with Command("check", config, log=tmp_path / "log") as check:
        assert check.process.wait(90) == 0
        report = check.log
    assert "15 of the latest 19 would be taken (15 for spam)" in report
    letters = re.findall(
        r"(\d+) would be dead-lettered, as at partition 0, offset (\d+): (.*)", report
    )
    reasons = {int(offset): (int(count), reason) for count, offset, reason in letters}
    assert sorted(reasons) == [30, 31, 32]
    assert "JSON" in reasons[30][1]
    assert "score" in reasons[31][1]
    assert reasons[32] == (2, "the model 'ham' has no configuration: add a [models] section for it")

    assert {path.name for path in tmp_path.iterdir()} == {"rcps-ops.toml", "log"}
    existing = set(real_kafka.admin.list_topics(timeout=90).topics)
    assert {name for name in existing if name.startswith(topic.removesuffix("events"))} == {topic}
    assert not committed(real_kafka, topic, group)
    assert len(real_kafka.read(topic)) == 50


def test_it_fails_on_wrong_compaction_and_when_no_event_would_be_taken(kafka, tmp_path, capsys):
    topics = kafka.topics
    kafka.create(topics["events"])
    kafka.create(topics["thresholds"], cleanup_policy="compact,delete")
    kafka.create(topics["dead_letters"], cleanup_policy="compact")
    kafka.create(topics["requests"], max_message_bytes=100_000)
    kafka.send(topics["events"], [event(1) | {"payload": "x" * 95_000}])
    code, report = run_check(configure(tmp_path, kafka), capsys)
    assert code == 1
    assert [line for line in report.splitlines() if line.startswith("FAIL")] == [
        f"FAIL  topic {topics['dead_letters']}: compaction refuses dead letters, which have no "
        "key: set cleanup.policy to delete",
        f"FAIL  topic {topics['thresholds']}: retention can delete the thresholds: set "
        "cleanup.policy to compact",
        f"FAIL  events of {topics['events']}: 0 of the latest 1 would be taken",
    ]
    assert "too many to forward" in report


def test_it_passes_on_a_new_cluster_with_a_warning_about_events(kafka, tmp_path, capsys):
    code, report = run_check(configure(tmp_path, kafka), capsys)
    assert code == 0
    assert f"warn  topic {kafka.topics['events']}: missing" in report
    assert "Failures: 0. Warnings: 1." in report


def test_it_reports_an_absent_broker_and_an_unusable_state_directory(tmp_path, capsys):
    address = f"{HOST}:{free_port()}"
    absent = SimpleNamespace(properties={"bootstrap.servers": address}, topics={})
    (tmp_path / "state").touch()
    code, report = run_check(configure(tmp_path, absent, service={"outage_timeout": 1}), capsys)
    assert code == 1
    assert f"FAIL  state: {tmp_path / 'state'} is not a directory" in report
    assert f"FAIL  connection: cannot reach Kafka at {address}" in report


def test_it_prints_a_name_that_the_terminal_cannot_encode(tmp_path, monkeypatch):
    absent = SimpleNamespace(properties={"bootstrap.servers": f"{HOST}:{free_port()}"}, topics={})
    models = {"café": {"risk": "false_positive", "target_risk": 0.1}}
    config = write_config(tmp_path, absent, models, service={"outage_timeout": 0.1})
    output = io.BytesIO()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(output, "ascii"))
    assert main(["check", str(config)]) == 1
    assert rb"for the models caf\xe9" in output.getvalue()


def test_a_bad_configuration_exits_with_2(tmp_path, capsys):
    absent = SimpleNamespace(properties={"bootstrap.servers": f"{HOST}:{free_port()}"}, topics={})
    assert run_check(configure(tmp_path, absent, {"target_risk": 2}), capsys)[0] == 2
    assert run_check(configure(tmp_path, absent, kafka={"no.such": 1}), capsys)[0] == 2


@pytest.mark.parametrize(("free", "verdict", "code"), [(0, "FAIL", 1), (50 * 2**20, "warn", 0)])
def test_it_foresees_a_full_disk(kafka, tmp_path, capsys, monkeypatch, free, verdict, code):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    checked = run_check(configure(tmp_path, kafka), capsys)
    assert checked[0] == code
    assert f"{verdict}  state: the disk of {tmp_path} has only" in checked[1]


def test_it_fails_on_an_output_topic_too_small_for_one_message(kafka, tmp_path, capsys):
    kafka.create(kafka.topics["thresholds"], cleanup_policy="compact", max_message_bytes=100)
    code, report = run_check(configure(tmp_path, kafka), capsys)
    assert code == 1 and "takes only 100 bytes at once" in report
