"""What `check` says of a topic's mapping."""

from rcps_ops import load_config
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.service.check.events import try_events
from tests.support.service import write_config


def test_check_counts_rows_and_skipped_records_and_warns_of_unread_rows(kafka, tmp_path):
    topic = kafka.topics["events"]
    kafka.create(topic)
    kafka.send(topic, [{"kind": "response", "id": "a", "p": [0.3, 0.9, 0.8]}, {"kind": "request"}])

    def report(score):
        fields = {"event_id": "value.id", "score": score}
        mapping = {"model": "m", "where": {"value.kind": "response"}, "fields": fields}
        models = {"m": {"risk": "false_positive", "target_risk": 0.1}}
        path = write_config(tmp_path, kafka, models, formats={"topics": {topic: mapping}})
        return list(map(str, try_events(KafkaAdmin(kafka.properties), load_config(path), topic)))

    (taken,) = report("value.p[*]")
    assert "3 events in the latest 2 records would be taken" in taken
    assert "skips 1 record" in taken
    assert "reads one row of up to 3" in report("value.p[0]")[1]


def test_check_says_which_weights_and_marks_it_ignores(kafka, tmp_path):
    topic = kafka.topics["events"]
    kafka.create(topic)
    event = {"event_id": "a", "score": 0.5, "weight": 3}
    kafka.send(topic, [event | {"model": "plain", "reviewed": 1}, event | {"model": "weighted"}])
    model = {"risk": "false_positive", "target_risk": 0.1}
    path = write_config(tmp_path, kafka, {"plain": model, "weighted": model | {"max_weight": 5}})
    findings = try_events(KafkaAdmin(kafka.properties), load_config(path), topic)
    taken, weights, marks = map(str, findings)
    assert "2 of the latest 2 would be taken" in taken
    assert "the weight in 1 event of plain is ignored" in weights
    assert "reviewed is ignored in 1 event" in marks
