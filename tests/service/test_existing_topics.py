"""Mappings and Schema Registry in the running service."""

import json

from tests.support.mock_registry import mock_registry
from tests.support.service import Service, write_config

MODELS = {"m": {"risk": "false_positive", "target_risk": 0.3, "policy": "all", "budget": 1}}


def test_split_labels_answer_split_events_and_skipped_records_get_no_dead_letter(kafka, tmp_path):
    topics = kafka.topics
    mappings = {
        topics[role]: {
            "model": "m",
            "where": {"value.kind": "batch"},
            "fields": {"event_id": "value.id", field: "value.rows[*]"},
        }
        for role, field in (("events", "score"), ("labels", "label"))
    }
    for topic in mappings:
        kafka.create(topic)
    config = write_config(tmp_path, kafka, MODELS, formats={"topics": mappings})

    def has_useful_threshold():
        updates = [json.loads(each.value()) for each in kafka.read(topics["thresholds"])]
        return any(each["threshold"] < 0.9 for each in updates)

    kafka.send(topics["events"], [{}, {"kind": "batch", "id": "a", "rows": [0.9] * 300}])
    with Service(config).wait_until_running() as service:
        service.wait_until(lambda: len(kafka.read(topics["requests"])) == 300, "the requests")
        kafka.send(topics["labels"], [{}, {"kind": "batch", "id": "a", "rows": [1] * 300}])
        service.wait_until(has_useful_threshold, "a useful threshold")
        assert service.stop() == 0
    assert kafka.read(topics["dead_letters"]) == []


def test_sigterm_does_not_wait_for_a_silent_registry(kafka, tmp_path):
    events = kafka.topics["events"]
    kafka.create(events)
    with mock_registry() as registry:
        registry.answering.clear()
        formats = {"registry": {"url": registry.url}, "topics": {events: {"format": "avro"}}}
        with Service(write_config(tmp_path, kafka, MODELS, formats=formats)) as service:
            service.wait_until_running()
            kafka.send(events, [b"\0\0\0\0\1\0"])
            service.wait_until(lambda: registry.requests, "a request to the registry")
            assert service.stop() == 1
            assert "stopped while waiting for Schema Registry" in service.log
