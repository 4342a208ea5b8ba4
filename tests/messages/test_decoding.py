"""The fast and the slow decoder agree, take all that the schema allows, and never crash."""

import json

import msgspec
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rcps_ops.messages import Label, LabelRequest, ScoredEvent
from rcps_ops.messages.decoding import decode, decode_events
from rcps_ops.messages.fields import segment_of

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


def only(text):
    return b'{"model": "m", "event_id": "a", %b}' % text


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
    events, _, reasons, *_ = decode_events([GOOD, raw, GOOD], LIMIT)
    assert events[0].score == events[-1].score == 0.5
    assert (len(events), list(reasons)) in ((3, []), (2, [1]))
    # A broken message sends its whole batch down the slow path.
    slow, _, slow_reasons, *_ = decode_events([GOOD, raw, GOOD, b"{"], LIMIT)
    assert slow_reasons.get(1) == reasons.get(1)
    assert list(map(normalized, slow)) == list(map(normalized, events))
    if not reasons:
        fields = {name: getattr(events[1], name) for name in ("model", "event_id", "payload")}
        request = LabelRequest(
            **fields, request_id="r", probability=1, deadline="2030-01-01T00:00:00Z"
        )
        assert json.loads(request.model_dump_json())["event_id"] == str(events[1].event_id)
    if not isinstance(reference := decode(ScoredEvent, raw, LIMIT), str):
        assert not reasons
        fast = ScoredEvent(**msgspec.structs.asdict(events[1]))
        assert fast.model_dump_json() == reference.model_dump_json()


def normalized(event):
    texts = {name: str(getattr(event, name)) for name in ("event_id", "model_version")}
    return repr(msgspec.structs.replace(event, **texts, segment=segment_of(event.segment)))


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
        (with_extra(b'"score": "0,5"'), "score: Input should be a valid number"),
        (with_extra(b'"score": "1_0"'), "score: Input should be a valid number"),
        (with_extra(b'"score": true'), "score: Input should be a valid number"),
        (with_extra(b'"score": [0.3, 0.7]'), "not a list of 2"),
        (only(b'"scores": [[0.5], [0.5, 0.5]]'), "should all have the same length"),
        (with_extra(b'"event_id": 1e17'), "may have been rounded"),
        (with_extra(b'"model_version": 1.10'), "send text"),
        (b'{"schema": null, "payload": %b}' % GOOD, '"value.payload.event_id"'),
        (only(b'"scores": [0.5, Infinity]'), "scores[1]: Input should be a finite number"),
        (only(b'"scores": {"cat": "x"}'), "scores[cat]: Input should be a valid number"),
        (with_extra(b'"event_id": 1.5'), "event_id:"),
        (b"[" * 50_000, "nested more than 64 levels"),
        (b" " * (LIMIT + 1), "limits.max_message_bytes"),
        (b"\0\0\0\0\x07abc", "Schema Registry framing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(raw, reason):
    assert reason in decode_events([raw], LIMIT).reasons[0]


def test_brackets_inside_text_are_no_nesting():
    (event,), *_ = decode_events([with_extra(b'"payload": "\\"' + b"[{" * 500 + b'"')], LIMIT)
    assert len(event.payload) == 1001


@pytest.mark.parametrize(
    ("ordinary", "clean"),
    [
        (b'"score": " 5e-1"', b'"score": 0.5'),
        (b'"score": [[0.5]]', b'"score": 0.5'),
        (b'"scores": ["0.5", 1]', b'"scores": [0.5, 1.0]'),
        (b'"scores": [[0.5, 0.5]]', b'"scores": [0.5, 0.5]'),
        (b'"event_id": 17.0', b'"event_id": 17'),
        (b'"payload": {"\\ud83d": "cut \\ud83d"}', b'"payload": {"\\ufffd": "cut \\ufffd"}'),
        (b'"unknown": "\\ud83d"', b'"unknown": 1'),
    ],
)
def test_an_ordinary_form_gives_what_its_clean_form_gives(ordinary, clean):
    (first,), (second,) = (decode_events([only(each)], LIMIT).events for each in (ordinary, clean))
    assert repr(first) == repr(second)


def test_a_label_takes_the_same_forms():
    raw = b'{"model": "m", "event_id": 17.0, "label": 1, "note": "\\ud83d"}'
    assert decode(Label, raw, LIMIT) == Label(model="m", event_id="17", label=1)
    assert decode(Label, only(b'"x": 1'), LIMIT) == "label: Field required"
    assert "envelope" in decode(Label, b'{"schema": null, "payload": %b}' % raw, LIMIT)
