"""The fast decoder accepts and refuses exactly what pydantic does, and nothing crashes either."""

import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rcps_ops.messages import Label, LabelRequest, ScoredEvent
from rcps_ops.messages.decoding import _AnySegmentEvent, decode, decode_events

LIMIT = 100_000
GOOD = b'{"model": "m", "event_id": "a", "score": 0.5}'

any_text = st.text(st.characters(), max_size=5)
numbers = st.floats() | st.integers() | st.integers(-(10**400), 10**400) | st.floats(0, 1)
anything = st.recursive(
    st.none() | st.booleans() | numbers | any_text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(any_text, inner, max_size=3),
    max_leaves=5,
)
ids = st.integers() | st.text(min_size=1, max_size=4)
plausible = st.fixed_dictionaries(
    {"model": st.text(min_size=1, max_size=4), "event_id": ids},
    optional={
        "model_version": ids,
        "score": numbers,
        "scores": st.lists(numbers, max_size=3) | st.dictionaries(any_text, numbers, max_size=3),
        "payload": anything,
        "label": anything,
    },
)
fields = st.sampled_from([*ScoredEvent.model_fields, "label", "unknown"])
documents = st.builds(dict.__or__, plausible, st.dictionaries(fields, anything, max_size=1))


@st.composite
def wire(draw):
    text = json.dumps(draw(documents), ensure_ascii=draw(st.booleans()))
    raw = text.encode(errors="surrogatepass")
    if draw(st.integers(0, 2)):
        return raw
    at = draw(st.integers(0, len(raw)))
    return raw[:at] + draw(st.binary(max_size=2)) + raw[at + draw(st.integers(0, 2)) :]


def with_extra(text):
    return GOOD[:-1] + b", " + text + b"}"


@settings(max_examples=1000)
@given(wire() | st.binary(max_size=12))
@example(with_extra(b'"x": "\\ud800"'))
@example(with_extra(b'"\\udc00": 1'))
@example(with_extra(b'"x": "\xff"'))
@example(with_extra(b'"x": "\\q"'))
@example(with_extra(b'"x": 01'))
@example(with_extra(b'"x": 1e999'))
@example(with_extra(b'"x": ' + b"9" * 5000))
@example(with_extra(b'"payload": ' + b"9" * 5000))
@example(with_extra(b'"payload": 0.' + b"3" * 5000))
@example(with_extra(b'"payload": [1e999, NaN]'))
@example(with_extra(b'"score": "x", "score": 0.2'))
@example(with_extra(b'"score": 0.2'))
@example(with_extra(b'"event_id": -0'))
@example(with_extra(b'"event_id": "' + "é".encode() * 512 + b'"'))
@example(with_extra(b'"event_id": "' + b"e" * 513 + b'"'))
@example(with_extra(b'"x": ' + b"[" * 63 + b"]" * 63))
@example(with_extra(b'"x": ' + b"[" * 64 + b"]" * 64))
@example(b"\xef\xbb\xbf" + GOOD)
def test_both_decoders_agree_and_the_batch_survives(raw):
    reference = decode(_AnySegmentEvent, raw, LIMIT)
    events, reasons = decode_events([GOOD, raw, GOOD], LIMIT)
    assert events[0].score == events[-1].score == 0.5
    if isinstance(reference, str):
        assert (len(events), reasons) == (2, {1: reference})
        return
    assert not reasons
    fast = _AnySegmentEvent(**{name: getattr(events[1], name) for name in ScoredEvent.model_fields})
    assert fast.model_dump_json() == reference.model_dump_json()
    request = LabelRequest(
        **dict(fast), request_id="r", probability=1, deadline="2030-01-01T00:00:00Z"
    )
    assert json.loads(request.model_dump_json())["event_id"] == reference.event_id


@settings(max_examples=300)
@given(wire() | st.binary(max_size=12))
def test_any_bytes_give_a_label_or_a_reason(raw):
    label = decode(Label, raw, LIMIT)
    assert label if isinstance(label, str) else isinstance(label.event_id, str)


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"", "Invalid JSON"),
        (b'{"model": "m"', "Invalid JSON"),
        (b"[1]", "should be an object"),
        (b'{"model": "caf\xe9"}', "not UTF-8"),
        (b'{"model": "m"}', "event_id: Field required"),
        (with_extra(b'"score": NaN'), "score: Input should be a finite number"),
        (with_extra(b'"score": "0.5"'), "score: Input should be a valid number"),
        (with_extra(b'"scores": [0.5, Infinity]'), "scores[1]: Input should be a finite number"),
        (with_extra(b'"scores": {"cat": null}'), "scores[cat]: Input should be a valid number"),
        (with_extra(b'"event_id": 1.5'), "event_id:"),
        (b"[" * 50_000, "nested more than 64 levels"),
        (b" " * (LIMIT + 1), "limits.max_message_bytes"),
        (b"\0\0\0\0\x07abc", "Schema Registry framing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(raw, reason):
    assert reason in decode_events([raw], LIMIT)[1][0]


def test_brackets_inside_text_are_no_nesting():
    (event,), _ = decode_events([with_extra(b'"payload": "\\"' + b"[{" * 500 + b'"')], LIMIT)
    assert len(event.payload) == 1001
