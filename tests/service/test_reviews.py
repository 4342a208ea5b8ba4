"""Reviewed events, weights and corrections, through a broker and a SIGKILL."""

import csv
import signal

import pytest

from rcps_ops.cli import main
from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state

RECALL = {"risk": "false_negative_rate", "target_risk": 0.2, "policy": "all", "budget": 1}


def labels(model, values):
    return [{"model": model, "event_id": name, "label": label} for name, label in values.items()]


def wait_for_checkpoint(service, kafka, state, *topics):
    """Until a checkpoint holds everything that the topics have."""
    ends = {topic: len(kafka.read(topic)) for topic in topics}
    service.wait_until(lambda: ends.items() <= peek_state(state).offsets.items(), "a checkpoint")


def last_update(kafka, model):
    updates = kafka.read_json(kafka.topics["thresholds"])
    return [each for each in updates if each["model"] == model][-1]


def test_marks_weights_corrections_and_silence_count_once_across_a_kill(real_kafka, tmp_path):
    kafka = real_kafka
    own = kafka.topics["events"]
    mapped = f"{own}-mapped"
    label_topic = kafka.topics["labels"]
    state = tmp_path / "state"
    for topic in (own, mapped, label_topic):
        kafka.create(topic)
    models = {
        "toxic": RECALL | {"corrections": True},
        "views": RECALL | {"max_weight": 100},
        "fraud": RECALL | {"missing_labels": "negative", "label_timeout": "5s"},
    }
    fields = {"event_id": "value.id", "weight": "value.post.views", "reviewed": "value.queued"}
    config = write_config(
        tmp_path,
        kafka,
        models,
        topics={"events": [own, mapped]},
        formats={"topics": {mapped: {"model": "views", "fields": fields}}},
    )
    marks = {"free": True, "paid": False, "other-meaning": "2024-05-01"}
    events = [{"model": "toxic", "event_id": name, "reviewed": marks[name]} for name in marks]
    events += [{"model": "fraud", "event_id": name, "weight": "2 kg"} for name in "abc"]
    kafka.send(own, [each | {"score": 0.4} for each in events])
    posts = [
        {"id": "queued", "post": {"views": 25}, "queued": 1},
        {"id": "viral", "post": {"views": 5000}},
        {"id": "uncounted", "post": {}},
    ]
    kafka.send(mapped, [each | {"score": 0.4} for each in posts])
    kafka.send(label_topic, labels("toxic", {"free": 1, "paid": 1}))
    kafka.send(label_topic, labels("views", {"viral": 1}) + labels("fraud", {"a": 1}))
    with Service(config).wait_until_running() as service:
        wait_for_checkpoint(service, kafka, state, own, mapped, label_topic)
        assert service.stop(signal.SIGKILL) == -signal.SIGKILL
    held = read_state(state).current("views")["pending"]["records"]
    assert (held["weight"].tolist(), held["is_reviewed"].tolist()) == ([0.25], [True])

    kafka.send(label_topic, labels("toxic", {"free": 0}))
    kafka.send(label_topic, labels("views", {"queued": 1, "viral": 0}))
    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: not peek_state(state).pending("fraud"), "the deadline")
        kafka.send(label_topic, labels("fraud", {"b": 1, "c": 0}))
        wait_for_checkpoint(service, kafka, state, label_topic)
        assert service.stop() == 0

    requests = kafka.read_json(kafka.topics["requests"])
    assert {each["event_id"] for each in requests} == {"paid", "other-meaning", "viral", *"abc"}
    stored = read_state(state)
    toxic, views, fraud = map(stored.counters, models)
    assert (toxic.requests, toxic.labels, toxic.reviewed_labels, toxic.corrections) == (2, 1, 1, 1)
    assert stored.current("toxic")["pending"]["labels"] == [0, 1, None]
    assert (views.events, views.labels, views.reviewed_labels) == (2, 1, 1)
    assert (fraud.labels, fraud.timed_out, fraud.repeated_labels) == (1, 0, 1)
    assert last_update(kafka, "fraud")["silence_is_negative"]
    letters = kafka.read_json(kafka.topics["dead_letters"])
    weightless, *contradictions = (each["reason"] for each in letters)
    assert weightless == "weight: the record has nothing at value.post.views"
    assert len(contradictions) == 2
    assert all("a different label" in reason for reason in contradictions)


@pytest.mark.parametrize("served", [0.5, None])
def test_a_lead_checks_the_errors_and_no_old_sheet_undoes_that(kafka, tmp_path, capsys, served):
    """Without a served threshold the model is at the safe end, where nothing is an error yet."""
    model = RECALL | {"target_risk": 0.35, "corrections": True}
    config = write_config(tmp_path, kafka, {"toxic": model})
    state = tmp_path / "state"
    topics = kafka.topics["events"], kafka.topics["labels"]
    positives = {"missed": 0.1, "free": 0.2, "a": 0.6, "b": 0.6, "c": 0.6, "d": 0.6}
    events = [
        {"model": "toxic", "event_id": name, "score": score, "payload": f"text of {name}"}
        | {"served_threshold": served, "reviewed": name == "free"}
        for name, score in (positives | {"harmless": 0.1, "open": 0.1}).items()
    ]

    def run(action, name, *options):
        assert main(["labels", action, str(config), str(tmp_path / name), *options]) == 0
        wait_for_checkpoint(service, kafka, state, *topics)
        return capsys.readouterr().out

    def fill(name, answers):
        with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        with (tmp_path / name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(row | {"label": answers.get(row["event_id"], "")} for row in rows)
        return {row["event_id"]: (row["payload"], row.get("current_label")) for row in rows}

    with Service(config).wait_until_running() as service:
        kafka.send(topics[0], events)
        kafka.send(topics[1], labels("toxic", {"free": 1}))
        wait_for_checkpoint(service, kafka, state, *topics)
        audited = dict.fromkeys(positives, "yes") | {"harmless": "no"}
        run("export", "audit.csv")
        assert "free" not in fill("audit.csv", audited)
        run("import", "audit.csv")

        assert "count as errors: 2" in run("export", "errors.csv", "--errors")
        listed = fill("errors.csv", {"missed": "no", "free": "no"})
        assert listed == {"missed": ("text of missed", "yes"), "free": ("", "yes")}
        assert "Sent as corrections: 2" in run("import", "errors.csv")

        fill("audit.csv", audited | {"open": "no"})
        assert run("import", "audit.csv").startswith("Labels sent: 1\n")
        assert "count as errors: 0" in run("export", "again.csv", "--errors")
        assert peek_state(state).counters("toxic").corrections == 2
