"""Intake works on columns of many events. Each must fare as it would alone."""

from collections import defaultdict

import numpy as np
import pytest

from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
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
