"""SIGKILL, lost state and long downtime, on Apache Kafka."""

import csv
import json
import random
import shutil
import signal
import time
from collections import Counter

from tests.support.monitoring import command
from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state
from tests.support.traffic import MODEL, Traffic, assert_never_goes_back

KILLS = 20


def test_random_kills_lose_nothing_and_count_nothing_twice(real_kafka, tmp_path):
    models = {
        "auto": {**MODEL, "budget": 0.1},
        "uniform": {**MODEL, "budget": 0.1, "policy": "uniform"},
    }
    config, state = write_config(tmp_path, real_kafka, models), tmp_path / "state"
    traffic, moments = Traffic(real_kafka, list(models)), random.Random(0)
    with traffic.flowing():
        for kill in range(KILLS):
            with Service(config).wait_until_running() as service:
                if kill % 5 < 4:  # the fifth comes while Bytewax resumes
                    traffic.wait_for_progress(service)
                time.sleep(moments.uniform(0, 0.6 if kill % 5 < 4 else 0.1))
                assert service.stop(signal.SIGKILL) == -signal.SIGKILL
                assert "is lost" not in service.log and "is behind" not in service.log
            traffic.audit_checkpoint(read_state(state))
    with Service(config).wait_until_running() as service:
        traffic.wait_until_drained(service, state)
        assert service.stop() == 0

    stored = read_state(state)
    orphans, requests = traffic.audit_end(stored), stored.total("requests")
    repeats = len(real_kafka.read(real_kafka.topics["requests"])) - len(traffic.answered)
    print(f"{KILLS} kills: {requests} requests, {repeats} repeated, {orphans} orphaned")
    assert repeats > 0, "no kill caused a replay"
    assert orphans <= 0.1 * requests
    updates = real_kafka.read_json(real_kafka.topics["thresholds"])
    assert {each["model"] for each in updates if each["status"] == "certified"} == set(models)

    report = command("report", config, "--json", "--labels", tmp_path / "labels.csv")
    sections = {each["model"]: each for each in json.loads(report.out)["thresholds"]}
    with (tmp_path / "labels.csv").open() as file:
        labels = Counter(row["model"] for row in csv.DictReader(file) if row["answer"] == "label")
    for name in models:
        section, counters = sections[name], stored.counters(name)
        events = section["served"]["events"] + sum(section["uncovered_events"].values())
        assert (events, labels[name], section["gaps"]) == (counters.events, counters.labels, [])
        published = [each["threshold"] for each in updates if each["model"] == name]
        assert [each["threshold"] for each in section["changes"]] == published


def test_the_requests_that_a_replay_orphans_are_counted(real_kafka, tmp_path):
    """A lower budget makes sure that the replay asks about fewer events."""
    traffic, state = Traffic(real_kafka, ["spam"]), tmp_path / "state"
    traffic.send(2000)
    models = {"spam": {**MODEL, "budget": 0.5}}
    config = write_config(tmp_path, real_kafka, models, state={"checkpoint_interval": "1h"})
    with Service(config) as service:
        service.wait_until(lambda: traffic.answer() or len(traffic.answered) > 500, "requests")
    assert not read_state(state).models
    config = write_config(tmp_path, real_kafka, {"spam": {**MODEL, "budget": 0.05}})
    with Service(config).wait_until_running() as service:
        traffic.wait_until_drained(service, state)
    assert traffic.audit_end(read_state(state)) > 300


def test_a_label_that_overtakes_its_event_survives_a_kill_and_settles_once(real_kafka, tmp_path):
    config = write_config(tmp_path, real_kafka, {"spam": {**MODEL, "policy": "all", "budget": 1}})
    state, topics = tmp_path / "state", real_kafka.topics
    spam = [{"model": "spam", "event_id": at} for at in range(50)]
    with Service(config).wait_until_running() as service:
        real_kafka.send(topics["labels"], [each | {"label": 1} for each in spam * 2])
        service.wait_until(lambda: peek_state(state).offsets.get(topics["labels"]) == 100, "labels")
    assert len(read_state(state).parked("spam")) == 100
    real_kafka.send(topics["events"], [each | {"score": 0.9} for each in spam])
    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: peek_state(state).counters("spam").events == 50, "the events")
    stored = read_state(state)
    counters = stored.counters("spam")
    assert (counters.requests, counters.labels, counters.repeated_labels) == (50, 50, 50)
    assert not stored.pending("spam") and not stored.parked("spam")


def test_downtime_expires_only_the_requests_that_have_no_label_in_the_topic(real_kafka, tmp_path):
    timeout = 3
    model = {**MODEL, "policy": "all", "budget": 1, "label_timeout": timeout}
    state, topics = tmp_path / "state", real_kafka.topics
    spam = [{"model": "spam", "event_id": at} for at in range(100)]
    # With no checkpoint before the stop, nothing can expire in this run, however slow it is.
    config = write_config(
        tmp_path, real_kafka, {"spam": model}, state={"checkpoint_interval": "1h"}
    )
    with Service(config).wait_until_running() as service:
        real_kafka.send(topics["events"], [each | {"score": 0.9} for each in spam])
        service.wait_until(lambda: len(real_kafka.read(topics["requests"])) == 100, "requests")
        assert service.stop() == 0
    assert len(read_state(state).pending("spam")) == 100
    overdue_at = time.monotonic() + timeout

    # The answers wait behind a backlog that takes several checkpoints to read.
    backlog = ({"model": "spam", "event_id": f"old-{at}", "label": 1} for at in range(40_000))
    real_kafka.send(topics["labels"], backlog)
    real_kafka.send(topics["labels"], [each | {"label": 1} for each in spam[:90]])
    time.sleep(max(overdue_at - time.monotonic(), 0))
    limits = {"max_parked_labels": 10}
    state_section = {"checkpoint_interval": "10ms"}
    config = write_config(tmp_path, real_kafka, {"spam": model}, state=state_section, limits=limits)
    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: not peek_state(state).pending("spam"), "an end to all requests")
    counters = read_state(state).counters("spam")
    assert (counters.labels, counters.timed_out, counters.unawaited_labels) == (90, 10, 0)


def test_a_lost_state_directory_starts_the_next_generation_and_says_so(real_kafka, tmp_path):
    models = {"certified": {**MODEL, "budget": 0.5}, "warming": {**MODEL, "max_pending": 1}}
    config, state = write_config(tmp_path, real_kafka, models), tmp_path / "state"
    traffic, topic = Traffic(real_kafka, list(models)), real_kafka.topics["thresholds"]
    traffic.send(2000)

    def certified_in(generation):
        traffic.answer()
        updates = real_kafka.read_json(topic)
        found = {(each["model"], each["status"], each["generation"]) for each in updates}
        return {
            ("certified", "certified", generation),
            ("warming", "warming_up", generation),
        } <= found

    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: certified_in(1), "certification")
    shutil.rmtree(state)
    time.sleep(1)  # the store keeps its time of creation in whole seconds

    # The first start after the loss fails, and must not hide the loss from the second.
    config.write_text(config.read_text().replace('"bootstrap', '"no.such" = 1\n"bootstrap'))
    with Service(config) as service:
        assert service.process.wait(90) == 2
    assert state.exists()
    with Service(write_config(tmp_path, real_kafka, models)).wait_until_running() as service:
        service.wait_until(lambda: certified_in(2), "certification of generation 2")
    for name in models:
        assert (
            f"{name}: generation 1 is on the thresholds topic, but its state is lost. "
            "Starting generation 2."
        ) in service.log
    updates = real_kafka.read_json(topic)
    assert_never_goes_back(updates)
    first = next(
        each for each in updates if (each["model"], each["generation"]) == ("certified", 2)
    )
    assert (first["status"], first["threshold"]) == ("warming_up", 1.0)
