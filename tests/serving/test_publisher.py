import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from rcps_ops import EventPublisher
from rcps_ops._util.ports import free_port
from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.serving.events import make_event
from tests.support.needs import needs_torch


def test_it_sends_what_a_model_gives_to_the_last_bit(kafka):
    topic, event_id = kafka.topics["events"], uuid.uuid4()
    kafka.create(topic)
    payload = {"image": b"\xff\xfe", "on": datetime.date(2026, 1, 2), "box": np.arange(2)}
    with EventPublisher(kafka.properties, topic) as events:
        events.publish("a", event_id, score=np.float32(0.1), model_version=3, payload=payload)
        events.publish("b", np.int64(7), scores=np.eye(2))
        events.publish("c", "x", scores={4: np.float32(0.5)})
        events.publish("d", 8, lower=1, upper=2)
    assert [record.key() for record in kafka.read(topic)][1:] == [b"7", b"x", b"8"]
    first, mask, named, quantiles = kafka.read_json(topic)
    assert (first["event_id"], first["model_version"]) == (str(event_id), "3")
    assert first["score"] == 0.10000000149011612
    assert first["payload"] == {"image": "//4=", "on": "2026-01-02", "box": [0, 1]}
    assert (mask["scores"], named["scores"]) == ([1, 0, 0, 1], {"4": 0.5})
    assert (quantiles["lower"], quantiles["upper"]) == (1, 2)


def test_one_event_too_large_is_reported_and_the_next_goes_through(kafka):
    kafka.create(kafka.topics["events"])
    with EventPublisher(kafka.properties, kafka.topics["events"]) as events:
        events.publish("a", 1, score=0.5, payload="x" * 2_000_000)
        events.publish("a", 2, score=0.5)
        with pytest.raises(BrokerError, match=r"1 events did not reach .* too large"):
            events.flush(90)
    assert [event["event_id"] for event in kafka.read_json(kafka.topics["events"])] == ["2"]


def test_without_a_broker_it_neither_blocks_nor_loses_events_in_silence(caplog):
    nowhere = {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    events = EventPublisher(
        {**nowhere, "queue.buffering.max.messages": 2, "message.timeout.ms": 500}
    )
    with pytest.raises(ValueError, match="finite"):
        events.publish("a", 1, score=np.nan)
    with pytest.raises(TypeError, match="needs score"):
        events.publish("a", 1, lower=0)
    with pytest.raises(BrokerError, match="50 events did not reach"), events:
        for number in range(50):
            events.publish("a", number, score=0.5)
    assert events.lost == 50
    assert "the queue is full" in caplog.text


def test_it_sends_the_segment_and_what_was_served(kafka):
    topic = kafka.topics["events"]
    kafka.create(topic)
    with EventPublisher(kafka.properties, topic) as events:
        events.publish("a", 1, score=0.5, segment=np.str_("de"), served_threshold=np.float32(0))
        events.publish("a", 2, score=0.5, segment=np.int8(7), served_threshold={"block": 0.9})
    own, named = kafka.read_json(topic)
    assert (own["segment"], own["served_threshold"]) == ("de", 0)
    assert (named["segment"], named["served_thresholds"]) == ("7", {"block": 0.9})
    assert "served_thresholds" not in own and "served_threshold" not in named


def test_it_sends_the_weight_and_the_reviewed_mark(kafka):
    topic = kafka.topics["events"]
    kafka.create(topic)
    with EventPublisher(kafka.properties, topic) as events:
        events.publish("a", 1, score=0.5, weight=np.int64(0), reviewed=np.array([True]))
        events.publish("a", 2, score=0.5, weight=Decimal("12.50"), reviewed=np.False_)
    first, second = kafka.read_json(topic)
    assert (first["weight"], first["reviewed"]) == (0, True)
    assert second["weight"] == 12.5
    assert "reviewed" not in second


@pytest.mark.parametrize(
    ("values", "kind", "complaint"),
    [
        ({"score": "high"}, ValueError, "score: cannot use this str"),
        ({"score": [0.1, 0.9]}, TypeError, "score: cannot use this list"),
        ({"scores": {"cat": np.inf}}, ValueError, "scores: .*finite"),
        ({"scores": [[0.7, 0.2, 0.1], [0.1, 0.1, 0.8]]}, ValueError, "as in a batch"),
        ({"score": 0.5, "segment": ""}, ValueError, "segment: "),
        ({"score": 0.5, "served_threshold": {"block": None}}, TypeError, "served_thresholds: "),
        ({"score": 0.5, "weight": -1}, ValueError, "weight: .*from 0 up"),
        ({"score": 0.5, "weight": np.nan}, ValueError, "weight: .*finite"),
        ({"score": 0.5, "reviewed": "later"}, ValueError, "reviewed: .*True or False"),
        ({}, TypeError, "needs score"),
    ],
)
def test_a_value_that_makes_no_event_is_named(values, kind, complaint):
    events = EventPublisher({"bootstrap.servers": f"127.0.0.1:{free_port()}"})
    with pytest.raises(kind, match=complaint) as refusal:
        events.publish("a", 1, **values)
    assert isinstance(refusal.value, RcpsOpsError)


@pytest.mark.slow
def test_the_delivery_timeout_is_the_users_under_either_name_and_zero_is_for_ever():
    nowhere = {"bootstrap.servers": f"127.0.0.1:{free_port()}"}
    unlimited = EventPublisher({**nowhere, "message.timeout.ms": 0})
    limited = EventPublisher({**nowhere, "delivery.timeout.ms": 2100})
    for events in (unlimited, limited):
        events.publish("a", 1, score=0.5)
    for events, timeout in ((limited, 90), (unlimited, 0.1)):
        with pytest.raises(BrokerError, match="1 events did not reach"):
            events.flush(timeout)
    assert (limited.lost, unlimited.lost) == (1, 0)


@pytest.mark.slow
def test_it_takes_tensors_series_and_frames():
    torch, frame = needs_torch(), pd.DataFrame({"cat": [0.25], "dog": [0.75]})
    event = make_event(
        model="a",
        event_id=torch.tensor(7),
        score=torch.tensor([0.5], dtype=torch.bfloat16, requires_grad=True),
        scores=frame,
        features=frame,
        payload={"box": pl.Series([1, 2])},
    )
    assert (event.event_id, event.score, event.features) == ("7", 0.5, [0.25, 0.75])
    assert (event.scores, event.payload) == ({"cat": 0.25, "dog": 0.75}, {"box": [1, 2]})
    with pytest.raises(ValueError, match="scores: "):
        make_event(model="a", event_id=1, scores=pl.Series([0.5, None]))


def test_a_row_of_a_frame_makes_an_event():
    row = pd.DataFrame({"id": [17], "p": [0.5], "shop": [np.nan]}).iloc[0]  # all floats now
    event = make_event(model="a", event_id=row.id, score=row.p, segment=row.shop, payload=row[:2])
    assert (event.event_id, event.segment, event.payload) == ("17", None, {"id": 17, "p": 0.5})


def test_a_pipelines_output_is_sent_as_scores_by_class():
    output = [{"label": "cat", "score": np.float32(0.5)}, {"label": "dog", "score": None}]
    for scores in (output, [output], {"cat": 0.5, "dog": None}):
        assert make_event(model="m", event_id=1, scores=scores).scores == {"cat": 0.5}
