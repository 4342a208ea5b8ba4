"""Requests and bridges for the tests of annotation."""

import itertools
from datetime import UTC, datetime, timedelta

from rcps_ops.dataflow.controller.model_controller import request_id
from rcps_ops.messages import model_key
from tests.support.service import Command

BINARY = {"risk": "false_positive", "target_risk": 0.1}
PETS = {"risk": "miscoverage", "target_risk": 0.1, "classes": ["cat", "dog", "fish"]}
TAGS = {"risk": "missed_labels", "target_risk": 0.1, "classes": ["red", "green", "blue"]}
PRICE = {"risk": "interval_miscoverage", "target_risk": 0.1}

_runs = itertools.count()


def request(model, event_id, payload=None, *, version=None, due_in=3600):
    return {
        "model": model,
        "model_version": version,
        "event_id": str(event_id),
        "request_id": request_id(model_key(model, version), str(event_id)),
        "probability": 0.271828,
        "deadline": (datetime.now(UTC) + timedelta(seconds=due_in)).isoformat(),
        "payload": payload,
    }


def ask(kafka, *requests):
    topic = kafka.topics["requests"]
    if topic not in kafka.admin.list_topics(timeout=90).topics:
        kafka.create(topic, 2)
    kafka.send(topic, requests, partition=0)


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
