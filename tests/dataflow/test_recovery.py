"""The operator across aborted runs, with a real recovery store."""

import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from functools import partial

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.testing import TestingSink as ListSink
from bytewax.testing import TestingSource as ListSource
from bytewax.testing import run_main

from rcps_ops.core.proof.control.certify import CertifyingGeneration
from rcps_ops.core.state.packing import unpack
from rcps_ops.dataflow import calibrate
from rcps_ops.dataflow.state.recovery_store import FLOW_ID, STORE, open_store, resume_epoch
from rcps_ops.service.state_directory import claim
from tests.support.state import read_state

MODELS = {"*": {"risk": "false_positive", "target_risk": 0.1, "policy": "all", "budget": 1}}
NEVER, ALWAYS = timedelta(hours=1), timedelta(0)


def events(start, stop, model="spam"):
    scores = np.random.default_rng(start).random(stop - start).tolist()
    return [{"model": model, "event_id": at, "score": x} for at, x in enumerate(scores, start)]


def labels(scored):
    chances = np.random.default_rng(len(scored)).random(len(scored)).tolist()
    return [each | {"label": x < each["score"]} for each, x in zip(scored, chances, strict=True)]


def crash():
    """The pause lets all that came before pass through the flow."""
    return [ListSource.PAUSE(timedelta(seconds=0.6)), ListSource.ABORT()]


def run(directory, messages, checkpoints, models=MODELS):
    """Events and labels share one input, so that their order is the test's to choose."""
    flow, requests, updates = Dataflow(FLOW_ID), [], []
    both = op.input("messages", flow, ListSource(messages, batch_size=100))
    split = op.branch("split", both, lambda message: "label" in message)
    out = calibrate("calibrate", split.falses, split.trues, models)
    op.output("requests", out.requests, ListSink(requests))
    op.output("thresholds", out.thresholds, ListSink(updates))
    with claim(directory):
        run_main(flow, epoch_interval=checkpoints, recovery_config=RecoveryConfig(directory))
    return requests, updates


@pytest.fixture(autouse=True)
def any_snapshot_of_the_test_source(monkeypatch):
    """Its snapshot is a bare number, which the service's own check would refuse."""
    monkeypatch.setattr(
        "rcps_ops.dataflow.state.recovery_store.unpack",
        lambda each: {} if isinstance(each, int) else unpack(each),
    )


def test_events_outside_a_checkpoint_certify_nothing(tmp_path):
    scored = events(0, 1000)
    messages = [*scored, *labels(scored), *crash()]
    first_requests, updates = run(tmp_path, messages, NEVER)
    assert [update.status for update in updates] == ["warming_up"]
    assert not read_state(tmp_path).models

    requests, updates = run(tmp_path, messages, NEVER)
    assert updates[-1].status == "certified"
    assert [each.request_id for each in requests] == [each.request_id for each in first_requests]
    counters = read_state(tmp_path).counters("spam")
    assert (counters.events, counters.requests, counters.labels) == (1000, 1000, 1000)


def test_an_aborted_run_certifies_from_the_checkpointed_events_alone(tmp_path):
    old, new = events(0, 500), events(500, 3000)
    start = [*old, ListSource.EOF(), *labels(old)]
    thresholds = {}
    for name, rest in {
        "old alone": crash(),
        "new, aborted": [*new, *labels(new), *crash()],
        "new, kept": [*new, *labels(new)],
    }.items():
        run(tmp_path / name, start + rest, NEVER)
        thresholds[name] = run(tmp_path / name, start + rest, NEVER)[1][-1].threshold
    assert thresholds["new, kept"] < thresholds["new, aborted"] == thresholds["old alone"] < 1


def test_evidence_is_released_only_once_the_store_holds_it(tmp_path, monkeypatch):
    on_checkpoint_complete, seen = CertifyingGeneration.on_checkpoint_complete, []

    def checked_release(calibrator, mark):
        stored = read_state(shutil.copytree(tmp_path / "state", tmp_path / str(len(seen))))
        seen.append((mark, stored.counters("spam").events))
        on_checkpoint_complete(calibrator, mark)

    monkeypatch.setattr(CertifyingGeneration, "on_checkpoint_complete", checked_release)
    messages = []
    for start in range(0, 1000, 100):
        scored = events(start, start + 100)
        # The long pause has the model woken by its timer, and not by input.
        pause = ListSource.PAUSE(timedelta(seconds=0.6 if start == 500 else 0))
        messages += [*scored, *labels(scored), pause]
    run(tmp_path / "state", messages + crash(), ALWAYS)
    assert len(seen) >= 10
    assert all(released <= durable for released, durable in seen), seen


def test_labels_that_overtake_their_events_outlast_an_abort(tmp_path):
    scored = events(0, 300)
    messages = [*labels(scored), *crash(), *scored]
    assert run(tmp_path, messages, ALWAYS) == ([], [])
    assert len(read_state(tmp_path).parked("spam")) == 300
    run(tmp_path, messages, ALWAYS)
    stored = read_state(tmp_path)
    counts = stored.current("spam")["counts"]
    assert (counts["requests"], counts["labels"], counts["missing"]) == (300, 300, 0)
    assert stored.counters("spam").repeated_labels == 0


def test_the_snapshots_of_an_unfinished_checkpoint_never_come_back(tmp_path):
    state, ahead = tmp_path / "state", tmp_path / "ahead"
    kept = events(0, 100)
    run(state, kept, NEVER)
    run(shutil.copytree(state, ahead), kept + events(0, 100, "unfinished"), NEVER)
    # As if killed between writing a model's snapshot and writing that the epoch is done.
    with open_store(state) as store:
        unfinished = resume_epoch(store)
    with closing(sqlite3.connect(state / STORE)) as store, store:
        store.execute("ATTACH ? AS ahead", (str(ahead / STORE),))
        copy = "INSERT INTO snaps SELECT * FROM ahead.snaps WHERE state_key = ? AND snap_epoch = ?"
        assert store.execute(copy, ("unfinished", unfinished)).rowcount == 1
    run(state, kept, NEVER)
    assert list(read_state(state).models) == ["spam"]


def test_a_model_that_leaves_the_configuration_keeps_its_state(tmp_path):
    scored = events(0, 200)
    messages = [*scored, ListSource.EOF(), *events(0, 10, "ham"), ListSource.EOF(), *labels(scored)]
    go_on = partial(run, tmp_path, messages, NEVER)
    go_on()
    assert {update.model for update in go_on({"ham": MODELS["*"]})[1]} == {"ham"}
    go_on()
    counts = read_state(tmp_path).current("spam")["counts"]
    assert (counts["requests"], counts["labels"], counts["missing"]) == (200, 200, 0)
