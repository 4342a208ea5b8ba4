"""Events and labels for a service that is being killed, and the audit of what it made of them."""

import json
import threading
from collections import defaultdict
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
from confluent_kafka import Producer

from rcps_ops.core.proof.sampling.randomization import text_keys
from tests.support.state import peek_state

# A drift alarm would start a generation, and a correct service may raise a false one.
MODEL = {"risk": "false_positive", "target_risk": 0.1, "confidence": 0.9999, "on_drift": "off"}


def true_risk(threshold):
    return (1 - threshold) ** 2 / 2


def assert_never_goes_back(updates):
    for name in {update["model"] for update in updates}:
        own = [(each["generation"], -each["beta"]) for each in updates if each["model"] == name]
        assert all(before <= after for before, after in pairwise(own)), (name, own)


def open_requests(stored, key):
    """The hashed event ids that any of a model's controllers still waits for."""
    tables = [each["current"]["pending"] for each in stored.calibrator(key)["controllers"]]
    return {event for table in tables if table for event in table["records"]["key"].tolist()}


class Traffic:
    """The paper's simulation. Each request is answered once, however often it is delivered.

    For the model named `reviewed`, high scores are reviewed, and each request gets a wrong label
    and then its correction.
    """

    def __init__(self, kafka, names, partitions=3, segments=(), reviewed=None):
        self._reviewed, self._labels_sent = reviewed, 0
        self._kafka, self._names, self._partitions = kafka, names, partitions
        self._segments = segments
        kafka.create(kafka.topics["events"], partitions)
        kafka.create(kafka.topics["labels"], 2)
        self._producer = Producer({**kafka.properties, "enable.idempotence": True})
        self._tail = kafka.tail(kafka.topics["requests"])
        self._rng = np.random.default_rng(0)
        self._truth = []
        self.answered = set()

    @property
    def sent(self):
        """Events for each model."""
        return len(self._truth)

    def _produce(self, role, message, partition=-1):
        self._producer.produce(self._kafka.topics[role], json.dumps(message), partition=partition)

    def _label(self, name, event_id, label):
        self._labels_sent += 1
        message = {"model": name, "event_id": event_id, "label": label}
        self._produce("labels", message, int(event_id) % 2)

    def send(self, count):
        for score, chance in self._rng.random((count, 2)).tolist():
            for name in self._names:
                event = {"model": name, "event_id": self.sent, "score": score}
                if self._segments:
                    event["segment"] = self._segments[self.sent % len(self._segments)]
                if name == self._reviewed and score > 0.9:
                    event["reviewed"] = True
                    self._label(name, self.sent, chance < score)
                self._produce("events", event, self.sent % self._partitions)
            self._truth.append(chance < score)
        assert self._producer.flush(90) == 0

    def answer(self):
        for request in self._tail.poll_json():
            name, event_id = request["model"], request["event_id"]
            if (name, event_id) not in self.answered:
                self.answered.add((name, event_id))
                label = self._truth[int(event_id)]
                if name == self._reviewed:
                    self._label(name, event_id, not label)
                self._label(name, event_id, label)
        assert self._producer.flush(90) == 0

    @contextmanager
    def flowing(self, burst=50):
        """Send and answer in the background, whether the service is up or not."""
        stop = threading.Event()

        def work():
            while not stop.wait(0.02):
                self.send(burst)
                self.answer()

        thread = threading.Thread(target=work)
        thread.start()
        try:
            yield
            assert thread.is_alive()
        finally:
            stop.set()
            thread.join()

    def wait_for_progress(self, service):
        before = len(self.answered)
        service.wait_until(lambda: len(self.answered) > before, "a new request")

    def wait_until_drained(self, service, directory):
        """Until a checkpoint holds every event, and the label of every request on the topic."""

        def is_drained():
            self.answer()
            offsets, topics = peek_state(directory).offsets, self._kafka.topics
            read = offsets.get(topics["events"]), offsets.get(topics["labels"])
            if read != (self.sent * len(self._names), self._labels_sent):
                return False
            return sum(map(len, self._delivered().values())) == len(self.answered)

        service.wait_until(is_drained, "every event and label in a checkpoint")

    def _delivered(self):
        """The request id of each event that was asked about, by model."""
        delivered = defaultdict(dict)
        for request in self._kafka.read_json(self._kafka.topics["requests"]):
            first = delivered[request["model"]].setdefault(
                request["event_id"], request["request_id"]
            )
            assert first == request["request_id"], "a repeated request has another id"
        return delivered

    def audit_checkpoint(self, stored):
        """What must hold of the state at any moment."""
        topics, delivered = self._kafka.topics, self._delivered()
        assert stored.total("events") == stored.offsets.get(topics["events"], 0)
        parked = sum(len(stored.parked(key)) for key in stored.models)
        kinds = ("labels", "reviewed_labels", "corrections", "unawaited_labels")
        taken = sum(map(stored.total, kinds)) + parked
        assert taken == stored.offsets.get(topics["labels"], 0)
        for key, state in stored.models.items():
            counters = stored.counters(key)
            pending = open_requests(stored, key)
            runs = state["calibrator"]["settlement"]["paid"]
            used = [each for run in runs for each in run["key"].tolist()]
            received, duplicates, *_ = state["calibrator"]["totals"]
            assert (received, duplicates) == (counters.events, 0)
            if key == self._reviewed:
                continue  # its requests stay open until their deadlines
            assert counters.requests == counters.labels + len(pending)
            assert len(used) == len(set(used)) and pending.isdisjoint(used)
            assert pending | set(used) <= set(text_keys(list(delivered[key])).tolist())

    def audit_labels(self, stored):
        """What must hold once drained, in any mode. Gives the number of orphaned requests."""
        self.audit_checkpoint(stored)
        delivered = self._delivered()
        for name in self._names:
            counters = stored.counters(name)
            assert (counters.events, counters.labels) == (self.sent, counters.requests)
            assert not stored.parked(name)
            orphans = len(delivered[name]) - counters.requests
            if name == self._reviewed:
                self._audit_corrections(stored, orphans)
            else:
                assert not open_requests(stored, name)
                assert counters.unawaited_labels == orphans
        assert not self._kafka.read(self._kafka.topics["dead_letters"])
        return stored.total("unawaited_labels")

    def _audit_corrections(self, stored, orphans):
        """Every open request holds its true label, whichever crash came between the two."""
        counters = stored.counters(self._reviewed)
        assert (counters.corrections, counters.unawaited_labels) == (counters.requests, 2 * orphans)
        assert counters.reviewed_labels > 0
        keys = text_keys(list(map(str, range(self.sent)))).tolist()
        truth = dict(zip(keys, self._truth, strict=True))
        for controller in stored.calibrator(self._reviewed)["controllers"]:
            table = controller["current"]["pending"]
            assert table["labels"] == [truth[key] for key in table["records"]["key"].tolist()]

    def audit_end(self, stored):
        """The same, and what must hold of the evidence and thresholds of certified models."""
        orphans = self.audit_labels(stored)
        for name in self._names:
            counters, current = stored.counters(name), stored.current(name)
            assert current["sums"]["events"] == counters.events == self.sent
            counts = [current["counts"][name] for name in ("requests", "labels", "missing")]
            assert counts == [counters.requests, counters.requests, 0]
            assert not any(waiting for _, waiting, *_ in current["sums"]["blocks"])
        updates = self._kafka.read_json(self._kafka.topics["thresholds"])
        assert_never_goes_back(updates)
        assert {update["generation"] for update in updates} == {1}
        assert max(true_risk(update["threshold"]) for update in updates) <= MODEL["target_risk"]
        return orphans
