import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rcps_ops.errors import ConfigError
from rcps_ops.messages import Label
from rcps_ops.messages.decoding import Event
from tests.io.serialization.records import (
    EVENTS,
    LABELS,
    REQUESTS,
    codec_with,
    nested,
    read_event,
    read_events,
    record,
)


def mapped(limits=None, **fields):
    fields = {"event_id": "value.id", "score": "value.p", **fields}
    return codec_with({EVENTS: {"model": "fraud", "fields": fields}}, limits=limits or {})


def test_fields_come_from_paths_the_key_and_headers():
    codec = mapped(
        event_id="key",
        model_version="header['ml.version']",
        score="value.result.probs[1]",
        payload=["value.shop.name", "value.note", "header.trace"],
    )
    value = {"result": {"probs": [0.3, 0.7]}, "shop": {"name": "Café"}, "prediction": "fraud"}
    headers = [("ml.version", b"old"), ("ml.version", b"7"), ("trace", None)]
    payload = {"name": "Café", "note": None, "trace": None}
    assert read_event(codec, value, key=b"tx-1", headers=headers) == Event(
        "fraud", "tx-1", "7", score=0.7, payload=payload
    )


def test_a_path_goes_on_into_json_text_and_numbers_may_be_text():
    codec = mapped(event_id="key.id", score="header.p", payload={"shown": "value.body.text"})
    event = read_event(codec, {"body": '{"text": "7"}'}, key=b'{"id": 5}', headers=[("p", b"0.25")])
    assert (event.event_id, event.score, event.payload) == (5, 0.25, {"shown": "7"})


def test_fields_that_are_not_mapped_keep_our_names():
    codec = codec_with({EVENTS: {"model": "fraud", "model_version": 2}})
    value = {"model": {"theirs": 1}, "event_id": "a", "lower": 1, "upper": 2, "payload": [1]}
    assert read_event(codec, value) == Event("fraud", "a", "2", lower=1, upper=2, payload=[1])
    assert read_event(mapped(payload=[]), {"id": 1, "p": 0, "payload": "private"}).payload is None


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ({"p": 0.5}, "event_id: the record has nothing at value.id"),
        ({"id": 1, "score": 0.5}, "score: the record has nothing at value.p"),
        ([1], "nothing at value.id"),
        ({"id": 1, "p": "high"}, "score: Input should be a valid number"),
        ({"id": 1, "p": True}, "score: Input should be a valid number"),
        ({"id": 1, "p": math.nan}, "score: Input should be a finite number"),
        ({"id": 1, "p": 0.5, "other": nested(64)}, "nested more than 64"),
        ({"id": 1, "p": 0.5, "other": "x" * 2000}, "over limits.max_message_bytes"),
        (b"{", "Invalid JSON"),
        (b'{"id": "\\ud800", "p": 0.5}', "half a surrogate pair"),
        ({"id": 1, "p": "D6A="}, "decimal.handling.mode=double"),
        ({"id": 1, "p": {"scale": 4, "value": "D6A="}}, "decimal.format=NUMERIC"),
        ({"schema": {}, "payload": {"id": 1, "p": 0.5}}, "Kafka Connect's envelope"),
        (b"\xff", "not UTF-8"),
        (b"\0\0\0\0\x01\x02a", "as Schema Registry framing does, but this topic is set to plain"),
    ],
)
def test_a_refusal_names_its_cause(value, reason):
    assert reason in read_event(mapped({"max_message_bytes": 1000}), value)


def test_a_mapped_scale_must_be_there_beside_a_prediction():
    codec = mapped(prediction="value.y", scale="value.sigma")
    assert read_event(codec, {"id": 1, "y": 3, "sigma": 2}).scale == 2
    assert read_event(codec, {"id": 1, "p": 0.5}).score == 0.5
    assert "nothing at value.sigma" in read_event(codec, {"id": 1, "y": 3, "sd": 2})


@pytest.mark.parametrize("key", [b"\xff", (7).to_bytes(8)])
def test_a_binary_key_is_not_taken_for_text(key):
    assert "the key is binary" in read_event(mapped(event_id="key"), {"p": 0.5}, key=key)


def test_a_key_or_header_written_as_a_json_string_loses_its_quotes():
    codec = mapped(event_id="key", segment="header.country", served_threshold="header.t")
    headers = [("country", b'"de"'), ("t", b"0.25")]
    event = read_event(codec, {"p": 0.5}, key=b'"pay-1"', headers=headers)
    assert (event.event_id, event.segment, event.served_threshold) == ("pay-1", "de", 0.25)
    wrapped = b'{"schema": {"type": "string"}, "payload": "pay-1"}'
    assert "map key.payload" in read_event(codec, {"p": 0.5}, key=wrapped)
    assert read_event(mapped(event_id="key.payload"), {"p": 0.5}, key=wrapped).event_id == "pay-1"


def test_a_block_of_several_topics_keeps_its_order():
    fields = {"event_id": "value.id", "score": "value.p"}
    formats = {"theirs": {"model": "fraud", "fields": fields}}
    codec = codec_with(formats, topics={"events": ["theirs", EVENTS]})
    events, reasons = read_events(
        codec,
        [
            record({}, "theirs"),
            record({"id": 1, "p": 0.1}, "theirs"),
            record({"id": 2, "p": 0.2}),
            record({"id": 3, "p": []}, "theirs"),
            record({"model": "ours", "event_id": 4, "score": 0.4}),
        ],
    )
    assert [(event.model, event.event_id) for event in events] == [("fraud", 1), ("ours", 4)]
    assert list(reasons) == [0, 2, 3]


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["id", "p", "0"]), inner),
)
WHOLE = mapped(event_id="value.id.0", payload="value")


@given(VALUES, VALUES)
def test_no_shape_makes_it_raise(first, second):
    assert isinstance(read_event(WHOLE, {"id": first, "p": second}), Event | str)


NUMBERS = st.floats(0, 1) | st.sampled_from([1, "0.5", "x", None, math.inf, [0.5], True])
IDS = st.sampled_from(["a", "é", "", "x" * 200, "\ud800", 7, 7.0, 2**70, None])
RESULTS = st.fixed_dictionaries({"p": st.lists(NUMBERS, max_size=2)}, optional={"all": VALUES})
THEIRS = st.fixed_dictionaries(
    {"id": IDS, "result": RESULTS | RESULTS.map(json.dumps) | st.none()},
    optional={"model_version": IDS, "segment": IDS, "note": IDS, "unread": VALUES},
)


@settings(max_examples=150)
@given(st.lists(st.tuples(THEIRS, st.sampled_from([b"k", b'"k"', b"\0", None])), max_size=3))
def test_the_shortcuts_for_whole_columns_change_no_event_and_no_refusal(pairs):
    fields = {"score": "value.result.p[0]", "scores": "value.result.all"}
    fields["payload"] = ["value.note", "key"]
    records = [record(value, key=key) for value, key in pairs]
    fast = read_events(mapped(**fields), records)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rcps_ops.io.serialization.mapping.selection_of", lambda paths: None)
        patch.setattr("rcps_ops.messages.fields._is_clean", lambda name, column: False)
        # With a record of another shape among them, all are read value by value.
        events, reasons = read_events(mapped(**fields), [*records, record(b"\xff", key=b"\xff")])
    del reasons[len(records)]
    assert repr(fast) == repr((events, reasons))


def test_labels_are_mapped_and_our_own_pass_the_mapping():
    fields = {"event_id": "key", "label": "value.review.verdict"}
    codec = codec_with({LABELS: {"model": "fraud", "fields": fields}})

    def read(value):
        (label,) = codec.read_labels(record(value, LABELS, key=b"tx"))
        return label

    lookalike = {"model": "m", "event_id": "e", "label": "predicted", "review": {"verdict": False}}
    assert read(lookalike) == Label(model="fraud", event_id="tx", label=False)
    assert read({"review": {"verdict": None}}).label is None
    assert read({"review": None}) == "label: the record has nothing at value.review.verdict"
    ours = Label(model="fraud-2", model_version="3", event_id="other", label=[1])
    assert read(codec.write(LABELS, ours)) == ours


@pytest.mark.parametrize(
    ("formats", "complaint"),
    [
        ({"rcps.event": {}}, '"rcps.event": this topic is not used. The topics are rcps.events'),
        ({EVENTS: {"format": "avro"}}, "needs Schema Registry"),
        ({REQUESTS: {"format": "protobuf"}}, "Protobuf is only read"),
        ({REQUESTS: {"model": "fraud"}}, "only events and labels"),
        ({EVENTS: {"fields": {"label": "key"}}}, "events have no label"),
        ({LABELS: {"fields": {"payload": []}}}, "labels have no payload"),
        ({EVENTS: {"model": "spam"}}, "not 'spam'"),
    ],
)
def test_a_format_that_does_not_suit_its_topic_is_a_configuration_error(formats, complaint):
    with pytest.raises(ConfigError, match=complaint):
        codec_with(formats)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"score": "result.score"}, "write a location such as"),
        ({"score": "header"}, "write a location such as"),
        ({"payload": {"text": "text"}}, "write a location such as"),
        ({"payload": ["value.a.text", "value.b.text"]}, "two locations end alike"),
        ({"model": "key"}, "both fixed and in fields"),
    ],
)
def test_a_faulty_mapping_is_refused(fields, complaint):
    with pytest.raises(ValueError, match=complaint):
        mapped(**fields)
