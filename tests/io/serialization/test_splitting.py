"""Records that hold several predictions, or none."""

import pytest

from rcps_ops.errors import ConfigError
from rcps_ops.messages import Label
from tests.io.serialization.records import (
    EVENTS,
    LABELS,
    codec_with,
    read_event,
    read_events,
    record,
)

DATA = "value.outputs[0].data"


def mapped(where=None, **fields):
    fields = {"event_id": "value.id", **fields}
    return codec_with({EVENTS: {"model": "fraud", "fields": fields, "where": where or {}}})


def response(shape, data):
    return {"id": "a", "outputs": [{"name": "p", "shape": shape, "data": data}]}


def read(codec, value, field="score"):
    events, reasons = read_events(codec, [record(value)])
    return {each.event_id: getattr(each, field) for each in events}, list(reasons.values())


@pytest.mark.parametrize(
    ("steps", "shape", "data"),
    [
        ("[*]", [2], [0.3, 0.9]),
        ("[*]", [2, 1], [0.3, 0.9]),
        ("[*]", [2, 1], [[0.3], [0.9]]),
        ("[*][1]", [2, 2], [0.7, 0.3, 0.1, 0.9]),
        ("[*][1]", [2, 2], [[0.7, 0.3], [0.1, 0.9]]),
    ],
)
def test_a_tensor_is_split_by_its_shape(steps, shape, data):
    expected = {"a:0": 0.3, "a:1": 0.9}
    assert read(mapped(score=DATA + steps), response(shape, data)) == (expected, [])


@pytest.mark.parametrize(
    ("steps", "tensor"),
    [
        ("values", {"shape": [2, 2], "values": [0.7, 0.3, 0.1, 0.9]}),
        ("data", {"shape": [2.0, 2.0], "data": [0.7, 0.3, 0.1, 0.9]}),
        ("contents.fp32", {"shape": ["2", "2"], "contents": {"fp32": [0.7, 0.3, 0.1, 0.9]}}),
    ],
)
def test_the_tensors_of_seldon_and_grpc_are_split_by_their_shape_too(steps, tensor):
    value, location = {"id": "a", "tensor": tensor}, f"value.tensor.{steps}"
    assert read(mapped(score=f"{location}[*][1]"), value) == ({"a:0": 0.3, "a:1": 0.9}, [])
    assert "a batch of 2 rows" in read_event(mapped(scores=location), value)


def test_the_ids_of_rows_do_not_depend_on_the_size_of_the_batch():
    codec = mapped(scores=DATA + "[*]")
    assert read(codec, response([1, 2], [0.4, 0.6]), "scores") == ({"a:0": [0.4, 0.6]}, [])
    assert read(codec, response([0, 2], []), "scores") == ({}, [])


@pytest.mark.parametrize(
    ("fields", "shape", "data", "reason"),
    [
        ({"score": DATA + "[0]"}, [4, 1], [0.3, 0.9, 0.8, 0.1], "a batch of 4 rows"),
        ({"score": DATA + "[0][0]"}, [2, 1], [[0.3], [0.9]], "a batch of 2 rows"),
        ({"scores": DATA}, [2, 2], [0.7, 0.3, 0.1, 0.9], "write data[*]"),
        ({"scores": DATA + "[*]"}, [2, 2], [0.7, 0.3, 0.1], "does not have its shape"),
        ({"score": DATA + "[*]"}, [1, 2], [0.7, 0.3], "[1] picks the second of two classes"),
        ({"score": DATA + "[*]"}, [1], 0.7, "[*] needs a list"),
        ({"score": "value.other[*]"}, [1], [0.7], "nothing at value.other"),
    ],
)
def test_a_batch_is_never_read_as_one_event(fields, shape, data, reason):
    assert reason in read_event(mapped(**fields), response(shape, data))


def test_a_tensor_of_one_row_needs_no_splitting():
    one = response([1, 2], [0.4, 0.6])
    assert read_event(mapped(score=DATA + "[1]"), one).score == 0.6
    assert read_event(mapped(scores=DATA), one).scores == [0.4, 0.6]


def test_rows_may_have_their_own_ids_and_a_bad_row_spares_the_others():
    codec = mapped(
        event_id="value.ids[*]", score="value.rows[*].p", payload=["value.rows[*].text", "value.by"]
    )
    rows = [{"p": 0.1, "text": "x"}, {"p": None}, {"p": 0.3}, {}]
    taken, refused = read(codec, {"ids": [7, 8, 9.0, 10], "rows": rows, "by": "me"}, "payload")
    assert taken == {7: {"text": "x", "by": "me"}, 9: {"text": None, "by": "me"}}
    assert refused == [
        "row 1: score: the record has nothing at value.rows[*].p (and 1 more of its rows)"
    ]
    assert "differ in length: [1, 4]" in read_event(codec, {"ids": [7], "rows": rows})


def test_where_skips_records_without_refusing_them():
    codec = mapped({"header.type": "response", "value.n": [1, True]}, score="value.p")
    good = [("type", b"response")]
    decoded = codec.decode_events(
        [
            record(b"\xff", headers=[("type", b"request")]),
            record({"id": 1, "p": 0.5, "n": 1}),
            record({"id": 2, "p": 0.5, "n": 2}, headers=good),
            record({"id": 3, "p": 0.5, "n": "1"}, headers=good),
            record(b"\xff", headers=good),
        ]
    )
    assert [each.event_id for each in decoded.events] == [3]
    assert (decoded.indices, list(decoded.reasons)) == ([3], [4])


def test_labels_are_split_and_skipped_alike_and_our_own_always_pass():
    fields = {"event_id": "value.id", "label": "value.truth[*]"}
    codec = codec_with({LABELS: {"model": "fraud", "fields": fields, "where": {"value.op": "c"}}})

    def read_labels(value):
        return codec.read_labels(record(value, LABELS))

    first, second = read_labels({"op": "c", "id": 17.0, "truth": [1, None]})
    assert (first.event_id, first.label, second.event_id, second.label) == ("17:0", 1, "17:1", None)
    assert read_labels({"op": "d"}) == []
    assert read_labels({"op": "c", "id": 1}) == ["the record has nothing at value.truth"]
    ours = Label(model="fraud", event_id="17:1", label=0)
    assert read_labels(codec.write(LABELS, ours)) == [ours]


@pytest.mark.parametrize(
    ("score", "value", "is_warned"),
    [
        ("value.p[0]", [0.3, 0.9, 0.8], True),
        ("value.p[0][1]", [[0.3, 0.7], [0.1, 0.9]], True),
        ("value.p[0].data[0]", [{"shape": [2], "data": [0.3, 0.9]}], True),
        ("value.p[0].data[0]", [{"shape": [1], "data": [0.3]}] * 2, False),
        ("value.p[0]", [0.3], False),
        ("value.p[0]", [0.3, 0.7], False),
        ("value.p[*][0]", [[0.3, 0.9]] * 2, False),
    ],
)
def test_a_mapping_that_reads_one_row_of_several_is_warned_of(score, value, is_warned):
    warnings = mapped(score=score).mapping_warnings(EVENTS, [record({"id": 1, "p": value})])
    assert ["write [*]" in each for each in warnings] == [True] * is_warned


def test_faulty_splitting_is_a_configuration_error():
    with pytest.raises(ConfigError, match=r"needs \[\*\] in the location of the score"):
        mapped(event_id="value.ids[*]", score="value.p")
    with pytest.raises(ValueError, match="can follow one list"):
        mapped(score="value.p[*][*]")
    with pytest.raises(ValueError, match="selects whole records"):
        mapped({"value.ops[*]": "c"}, score="value.p")
