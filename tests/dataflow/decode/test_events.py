"""Intake works on columns of many events. Each must fare as it would alone."""

import json
from collections import defaultdict

import numpy as np
import pytest
from confluent_kafka import Message

from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.messages import DeadLetter
from tests.dataflow.test_operator import MODELS

FORMS = [
    {"model": "flag-a", "score": 0.25},
    {"model": "flag-a", "model_version": 7, "score": 0.5},
    {"model": "flag-a", "model_version": "7", "score": 1},
    {"model": "flag-a@7", "score": 0.5},
    {"model": "flag-b", "score": 1.5},
    {"model": "flag-b"},
    {"model": "unknown", "score": 0.5},
    {"model": "sets", "scores": [0.5, 0.5], "features": [1, 2]},
    {"model": "sets", "scores": [0.2, 0.3, 0.5]},
    {"model": "sets", "scores": {"cat": 0.6}},
    {"model": "sets", "scores": []},
    {"model": "price", "prediction": 3},
    {"model": "price", "lower": 1, "upper": 4},
    {"model": "price", "prediction": "three"},
]


def outcomes(batches):
    intake = EventDecoder(
        {name: ModelConfig(**model) for name, model in MODELS.items()}, OperatorContext()
    )
    taken, refused = defaultdict(list), {}
    for batch in batches:
        for outcome in intake(batch):
            if isinstance(outcome, DeadLetter):
                refused[outcome.value_base64] = outcome.reason
            elif isinstance(outcome, tuple):
                key, arrival = outcome
                taken[key] += zip(*(column.tolist() for column in arrival.batch[:5]), strict=True)
    return taken, refused


@pytest.mark.parametrize("run_length", [1, 700])
def test_a_mixed_batch_gives_what_its_events_give_one_by_one(run_length):
    rng = np.random.default_rng(0)
    forms = np.resize(rng.permutation(len(FORMS)).repeat(run_length), 700 * len(FORMS))
    events = [FORMS[form] | {"event_id": at, "payload": [at]} for at, form in enumerate(forms)]
    taken, refused = outcomes([events])
    assert (taken, refused) == outcomes([event] for event in events)
    assert taken.keys() == {"flag-a", "flag-a@7", "sets", "price"}
    assert len(refused) == 6 * 700


def decode(events, **settings):
    """The batches by key and the dead letters' reasons. Only the model `m` has the settings."""
    common = {"risk": "false_positive", "target_risk": 0.1}
    models = {"m": ModelConfig(**common | settings), "other": ModelConfig(**common)}
    outputs = list(EventDecoder(models, OperatorContext())(events))
    batches = {each[0]: each[1].batch for each in outputs if isinstance(each, tuple)}
    return batches, [each.reason for each in outputs if isinstance(each, DeadLetter)]


def event(model="m", **fields):
    return {"model": model, "event_id": "e", "score": 0.5} | fields


def test_an_event_with_an_unusable_segment_counts_without_one():
    segments = ["de", 7, 7.0, None, "", "x" * 129, {"a": 1}, [1]]
    events = [event("other", segment="de"), *(event(segment=each) for each in segments)]
    batches, refused = decode(events, segments=True)
    assert not refused
    assert batches["m"].segments.tolist() == ["de", "7", "7", *[None] * 5]
    assert batches["m"][6:] == (None, None)
    assert batches["other"][5:] == (None, None, None)


def test_a_tracked_model_gets_served_thresholds_and_timestamps():
    first = json.dumps(event(served_threshold=0.25)).encode()
    events = [
        Records([Message(value=first, timestamp=(1, 1500))]),
        event(score=7),
        event("other", served_threshold=0.1),
        event(served_thresholds={"block": 0.75}),
    ]
    batches, refused = decode(events, mode="track")
    assert len(refused) == 1
    expected = {None: [0.25, np.nan], "block": [np.nan, 0.75]}
    np.testing.assert_equal(batches["m"].served_thresholds, expected)
    np.testing.assert_equal(batches["m"].timestamps, [1.5, np.nan])
    assert batches["other"][5:] == (None, None, None)


def test_a_version_that_looks_like_a_qualified_model_is_refused():
    batches, refused = decode([event(model_version="@block/de")])
    assert not batches
    assert refused == ["the model_version '@block/de' starts with an @: remove the @"]
