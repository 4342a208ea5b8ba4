"""Requests and bridges for the tests of annotation."""

import itertools
from datetime import UTC, datetime, timedelta

from rcps_ops.dataflow.processor.model_processor import request_id
from rcps_ops.messages import ThresholdUpdate, model_key
from tests.support.service import Command

BINARY = {"risk": "false_positive", "target_risk": 0.1}
PETS = {"risk": "miscoverage", "target_risk": 0.1, "classes": ["cat", "dog", "fish"]}
TAGS = {"risk": "missed_labels", "target_risk": 0.1, "classes": ["red", "green", "blue"]}
SPAM = BINARY | {"classes": ["spam", "ham"], "positive": "spam"}
PRICE = {"risk": "interval_miscoverage", "target_risk": 0.1}

_runs = itertools.count()


def from_now(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def request(model, event_id, payload=None, *, version=None, due_in=3600, **fields):
    return {
        "model": model,
        "model_version": version,
        "event_id": str(event_id),
        "request_id": request_id(model_key(model, version), str(event_id)),
        "probability": 0.271828,
        "deadline": from_now(due_in),
        "payload": payload,
        **fields,
    }


def ask(kafka, *requests):
    topic = kafka.topics["requests"]
    if topic not in kafka.admin.list_topics(timeout=90).topics:
        kafka.create(topic, 2)
    kafka.send(topic, requests, partition=0)


def withdraw(kafka, model, before, **fields):
    """Publish a threshold update that withdraws the model's requests from before that time."""
    topic = kafka.topics["thresholds"]
    if topic not in kafka.admin.list_topics(timeout=90).topics:
        kafka.create(topic)
    update = ThresholdUpdate(
        **{"generation": 1, "status": "drifted", "threshold": 1.0, "beta": 1.0, "confidence": 0.95},
        **{"rule": "score > threshold", "events": 0, "labels": 0, "emitted_at": from_now(0)},
        **BINARY,
        **fields,
        model=model,
        withdrawn_before=before,
    )
    kafka.send(topic, [update.model_dump(mode="json")], key=update.key)


def bridge(directory, *arguments):
    return Command("bridge", *arguments, log=directory / f"bridge-{next(_runs)}.log", cwd=directory)


class Labels:
    """The labels topic so far."""

    def __init__(self, kafka):
        self._tail, self.messages = kafka.tail(kafka.topics["labels"]), []

    def by_event(self):
        self.messages += self._tail.poll_json()
        return {each["event_id"]: each["label"] for each in self.messages}

    def wait_for(self, command, count):
        command.wait_until(lambda: len(self.by_event()) >= count, f"{count} labels")
        return self.by_event()
