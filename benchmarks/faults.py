"""Kill the service at random moments, between broker restarts and freezes, and audit its state.

python -m benchmarks.faults [KILLS]

It runs on Apache Kafka, with three models that have segments: one is certified, one is tracked, and
one also has reviewed events, corrections and pins. It fails if any checkpoint has lost an event, a
label or a pin, or counted one twice, or if a replaced service publishes.
"""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from contextlib import closing, contextmanager, redirect_stdout
from pathlib import Path

from benchmarks.rig import say
from rcps_ops.cli.local_broker import ApacheKafka
from tests.io.kafka.streams import last_words
from tests.support.kafka import KafkaHelper
from tests.support.service import Service, write_config
from tests.support.state import read_state
from tests.support.traffic import MODEL, Traffic

SEGMENTS = ("de", "fr", "it")
CERTIFIED = {**MODEL, "budget": 0.1, "segments": True}
TRACKED = {**CERTIFIED, "mode": "track"}
MODELS = {"certified": CERTIFIED, "tracked": TRACKED, "reviewed": {**TRACKED, "corrections": True}}
# What precedes each kill. The list is shuffled and repeated, so a short run has every kind too.
FAULTS = ["nothing"] * 4 + ["start-up", "broker restart", "freeze", "freeze and replacement"]


class FaultRun:
    def __init__(self, broker, kafka, root, seed):
        self._broker, self._kafka, self._root = broker, kafka, root
        self._random, self._replacements = random.Random(seed), 0
        self.traffic = Traffic(kafka, list(MODELS), segments=SEGMENTS, reviewed="reviewed")
        self.pinned = None
        self._control = f"{kafka.topics['thresholds']}.control"
        kafka.create(self._control)
        self.faults = Counter()

    @property
    def state(self):
        return self._root / str(self._replacements) / "state"

    @contextmanager
    def service(self):
        config = write_config(self.state.parent, self._kafka, MODELS)
        with redirect_stdout(None), Service(config) as service:  # it would print its log
            yield service.wait_until_running()

    def run(self, kills):
        upcoming = []
        for _ in range(kills):
            upcoming = upcoming or self._random.sample(FAULTS, len(FAULTS))
            self.faults[fault := upcoming.pop()] += 1
            with self.service() as service:
                if fault != "start-up":
                    self.traffic.wait_for_progress(service)
                    self._pin_or_release()
                self._sleep(0.1 if fault == "start-up" else 0.6)
                if fault == "freeze and replacement":
                    self._replace(service)
                else:
                    self._disturb(service, fault)
                    self._kill(service)
            self.traffic.audit_checkpoint(read_state(self.state))
            print(f"kill {self.faults.total()} of {kills}, after: {fault}", flush=True)

    def _pin_or_release(self):
        self.pinned = self._random.choice([None, 0.3, 0.6, 0.9])
        command = {"key": "reviewed", "threshold": self.pinned, "reason": "a fault run"}
        self._kafka.send(self._control, [command])

    def _sleep(self, longest):
        time.sleep(self._random.uniform(0, longest))

    def _kill(self, service):
        assert service.stop(signal.SIGKILL) == -signal.SIGKILL, service.log
        assert "is lost" not in service.log and "without fencing" not in service.log, service.log

    def _disturb(self, service, fault):
        if fault == "broker restart":
            self._random.choice([self._broker.kill, self._broker.stop])()
            self._broker.start()
        elif fault == "freeze":
            service.process.send_signal(signal.SIGSTOP)
            self._sleep(5)
            service.process.send_signal(signal.SIGCONT)
        else:
            return
        # Two new requests, because the first may have been written before the fault.
        for _ in range(2):
            self.traffic.wait_for_progress(service)
            self._sleep(1)

    def _replace(self, frozen):
        """Move the state to another machine, as it were, while the old one does not answer."""
        frozen.process.send_signal(signal.SIGSTOP)
        time.sleep(0.2)  # a write that is under way must end before the files are copied
        old_state, self._replacements = self.state, self._replacements + 1
        shutil.copytree(old_state, self.state, ignore=shutil.ignore_patterns("*-shm"))
        with self.service() as successor:
            self.traffic.wait_for_progress(successor)
            self._sleep(0.6)
            assert successor.stop() == 0, successor.log
        before = self._outputs()
        frozen.process.send_signal(signal.SIGCONT)
        assert "another service has taken over" in last_words(frozen)
        assert self._outputs() == before, "a replaced service has published"
        shutil.rmtree(old_state)
        with self.service() as service:
            self._sleep(0.6)
            self._kill(service)

    def _outputs(self):
        topics = self._kafka.topics
        return [len(self._kafka.read(topics[role])) for role in ("requests", "thresholds")]


def pin_on_topic(kafka):
    updates = kafka.read_json(kafka.topics["thresholds"])
    last = [update for update in updates if update["model"] == "reviewed"][-1]
    return last["threshold"] if last["held_by"] == "pin" else None


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=200, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="chooses the faults and their moments")
    arguments = parser.parse_args()
    with (
        ApacheKafka() as broker,
        closing(KafkaHelper(broker.properties | {"log_level": 0})) as kafka,
        tempfile.TemporaryDirectory() as root,
    ):
        run = FaultRun(broker, kafka, Path(root), arguments.seed)
        with run.traffic.flowing(burst=25):
            run.run(arguments.kills)
        with run.service() as service:
            run.traffic.wait_until_drained(service, run.state)
            service.wait_until(lambda: pin_on_topic(kafka) == run.pinned, "the last pin")
            assert service.stop() == 0, service.log
        stored = read_state(run.state)
        orphans = run.traffic.audit_labels(stored)
        updates = kafka.read_json(kafka.topics["thresholds"])
    for fault, count in run.faults.items():
        say(f"kills after: {fault}", count)
    say("events, each counted once", f"{stored.total('events'):,}")
    say("labels, each counted once", f"{stored.total('labels'):,}")
    say("orphaned requests", f"{orphans:,}")
    assert {update["generation"] for update in updates} == {1}
    # Each model has published for all events and for each segment, in its own mode.
    for status in ("certified", "tracking"):
        published = {update["segment"] for update in updates if update["status"] == status}
        assert published == {None, *SEGMENTS}, (status, published)


if __name__ == "__main__":
    main()
