"""Look inside a state directory."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass, field

from rcps_ops.core.state.migration import migrate
from rcps_ops.dataflow.processor.report import Counters
from rcps_ops.dataflow.state.recovery_store import STORE, open_store, read_snapshots


@dataclass
class Stored:
    models: dict = field(default_factory=dict)
    offsets: dict = field(default_factory=dict)
    """Records read, by topic."""

    def counters(self, key):
        return Counters(**self.models[key]["tally"]) if key in self.models else Counters()

    def total(self, count):
        return sum(getattr(self.counters(key), count) for key in self.models)

    def calibrator(self, key):
        return migrate(self.models[key]["calibrator"])

    def generation(self, key):
        return self.calibrator(key)["controllers"][0]["generation"]

    def current(self, key):
        return self.calibrator(key)["controllers"][0]["current"]

    def pending(self, key):
        """The hashed event ids of the open requests."""
        tables = (each["current"]["pending"] for each in self.calibrator(key)["controllers"])
        return {each for table in tables if table for each in table["records"]["key"].tolist()}

    def parked(self, key):
        return [event_id for event_id, *_ in self.models[key]["parked"]]


def _gather(store):
    stored = Stored()
    for step, key, state in read_snapshots(store):
        if ".models" in step:
            stored.models[key] = state
        for topic, offsets in state.get("offsets", {}).items():
            read = sum(max(offset, 0) for offset in offsets.values())
            stored.offsets[topic] = stored.offsets.get(topic, 0) + read
    return stored


def read_state(directory):
    """Of a service that has ended, read as the next one checks it."""
    with open_store(directory) as store:
        return _gather(store)


def peek_state(directory):
    """The last checkpoint of a service that is running in another process."""
    with closing(sqlite3.connect(f"{(directory / STORE).as_uri()}?mode=ro", uri=True)) as store:
        store.execute("BEGIN")
        return _gather(store)


def files_of(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}
