"""The public operator, on inputs of any quality."""

import base64
import json
from datetime import timedelta
from types import SimpleNamespace

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink as Sink
from bytewax.testing import TestingSource as Source
from bytewax.testing import run_main

from rcps_ops.config.sections import Limits
from rcps_ops.dataflow import calibrate
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.messages import Label, ScoredEvent


def section(risk, **settings):
    return {"risk": risk, "target_risk": 0.2, "policy": "all", **settings}


MODELS = {
    "flag-*": section("false_positive"),
    "sets": section("miscoverage"),
    "tags": section("missed_labels"),
    "price": section("interval_miscoverage"),
    "answers": section("selective_error"),
}


def run(events, truth=None, labels=(), models=MODELS, **limits):
    """`truth(request)` gives label messages. They are sent once all events have been seen."""
    out = SimpleNamespace(requests=[], thresholds=[], rejected=[])
    host = OperatorContext(limits=Limits(**limits))

    def answers():
        yield from labels
        if truth:
            while not out.requests:  # one batch of events gives one batch of requests
                yield Source.PAUSE(timedelta(milliseconds=1))
            yield from map(truth, list(out.requests))

    flow = Dataflow("test")
    streams = calibrate(
        "calibrate",
        op.input("events", flow, Source(events, batch_size=10_000)),
        op.input("labels", flow, Source(answers(), batch_size=10_000)),
        models,
        host,
    )
    for name, items in vars(out).items():
        op.output(f"{name}_out", getattr(streams, name), Sink(items))
    run_main(flow)
    out.reports, out.reasons = host.reports, [letter.reason for letter in out.rejected]
    return out


def event(event_id, model="flag-a", **fields):
    return {"model": model, "event_id": event_id, **(fields or {"score": 0.5})}


def test_without_shared_labels_each_version_is_calibrated_on_its_own():
    scores = np.random.default_rng(0).random(300)
    events = [
        ScoredEvent(model="flag-a", model_version=version, event_id=at, score=score)
        for at, score in enumerate(scores)
        for version in (None, 1, "2")
    ]

    def truth(request):
        return Label(**dict(request), label=request.model_version != "2")

    models = {"flag-a": section("false_positive", share_labels=False)}
    last = {update.key: update for update in run(events, truth, models=models).thresholds}
    assert last["flag-a"].threshold == last["flag-a@1"].threshold == 0
    assert last["flag-a@2"].threshold > 0.7
    assert {update.labels for update in last.values()} == {300}


def test_a_label_without_a_version_answers_every_version_that_asked():
    events = [event(7, score=0.5, model_version=version) for version in "ab"]
    out = run(events, lambda request: event(7, label=1))
    assert [report.progress.labels for report in out.reports.values()] == [1, 1]


def test_ids_are_the_same_as_numbers_and_as_text():
    out = run([event(7), event("7"), event("07")], lambda request: event(7, label=1))
    assert [request.event_id for request in out.requests] == ["7", "07"]
    assert out.reports["flag-a"].progress.labels == 1


def test_a_request_carries_the_payload_and_an_id_that_repeats():
    events = [event(1, score=np.float32(0.5), payload={"text": "<b>é</b>"}), event(2)]
    first, again = run(events).requests, run(events[::-1]).requests
    assert first[0].payload == {"text": "<b>é</b>"}
    assert first[0].request_id == again[1].request_id != first[1].request_id


GOOD = {
    "flag-a": {"score": 1},
    "sets": {"scores": [0.5, 0.3, 0.2]},
    "tags": {"scores": [0.5, 0.9]},
    "price": {"prediction": 3},
    "answers": {"score": 0.9},
}


@pytest.mark.parametrize(
    ("model", "fields", "reason"),
    [
        ("flag-a", {"score": 1.01}, "outside [0, 1]"),
        ("flag-a", {"score": float("nan")}, "finite"),
        ("flag-a", {"scores": [0.5]}, "needs the field score"),
        ("flag-a", {"score": 0.5, "payload": "x" * 2000}, "too many to forward"),
        ("flag-a", {"score": 0.5, "payload": [1e15] * 60}, "too many to forward"),
        ("sets", {"scores": [0.5, 0.5]}, "there are 2 scores, but this model has had 3"),
        ("sets", {"scores": []}, "expected a list of scores"),
        ("sets", {"scores": {"cat": -0.1}}, "outside [0, 1]"),
        ("tags", {"scores": [0] * 101}, "limits.max_classes"),
        ("price", {"prediction": 3, "scale": 0}, "scale must be positive"),
        ("price", {"lower": 3, "upper": 2}, "upper must exceed lower"),
        ("price", {"prediction": 1e300}, "beyond"),
        ("answers", {"prediction": 1}, "needs the field scores or score"),
    ],
)
def test_a_bad_event_is_dead_lettered_and_spares_its_batch(model, fields, reason):
    events = [event(0, model, **GOOD[model]), event(1, model, **fields)]
    events.append(event(2, model, **GOOD[model]))
    out = run(events, max_payload_bytes=1000, max_classes=100)
    assert [request.event_id for request in out.requests] == ["0", "2"]
    assert len(out.reasons) == 1
    assert reason in out.reasons[0]


def test_forms_of_input_can_be_mixed_within_a_batch():
    events = [
        event(0, "sets", scores=[0.5, 0.5]),
        event(1, "sets", scores={"cat": 0.6}),
        event(2, "price", prediction=3),
        event(3, "price", prediction=3, scale=2),
        event(4, "price", lower=1, upper=4),
        event(5, "answers", score=0.9),
        event(6, "answers", scores={"cat": 0.6, "dog": 0.3}),
        event(7, "tags", scores=[0.1, 0.2, 0.3]),
        event(8, "tags", scores={"cat": 0.6}),
    ]
    truths = [1, "dog", 2.5, "3", 9, True, "cat", [], ["cat", "eel"]]
    out = run(events, lambda request: {**dict(request), "label": truths[int(request.event_id)]})
    assert not out.reasons
    assert sum(report.progress.labels for report in out.reports.values()) == len(events)


def test_an_oversize_payload_is_refused_whatever_its_coin():
    events = [event(at, score=0.9, payload="x" * 200) for at in range(200)]
    out = run(
        events,
        models={"flag-a": section("false_positive", policy="uniform")},
        max_payload_bytes=100,
    )
    assert len(out.rejected) == 200
    assert not out.reports


def test_a_pattern_cannot_create_state_without_end():
    events = [event(1, f"flag-{number}") for number in range(10)]
    labels = [event(1, f"flag-late-{number}", label=1) for number in range(10)]
    out = run(events, labels=labels, max_models=3)
    assert len(out.thresholds) == 3
    assert len(out.reports) <= 6
    assert sum("limits.max_models" in reason for reason in out.reasons) >= 14


def test_bad_labels_are_dead_lettered_with_their_bytes():
    labels = [b"{", event(1, "other", label=1), event(1, "flag-a@1", label=1), event(1)]
    out = run([], labels=labels)
    for reason, words in zip(out.reasons, ["JSON", "no configuration", "@", "label"], strict=True):
        assert words in reason
    assert json.loads(base64.b64decode(out.rejected[1].value_base64)) == labels[1]
    assert not out.thresholds
