"""The typed decoder of a simple mapping must give what the general path gives."""

import json

import pytest

from tests.io.serialization.records import EVENTS, codec_with, read_events, record
from tests.support.mock_registry import mock_registry

VALUES = [
    *(None, True, 0, 7, 2**63, 10**400, 0.25, 17.0, float("nan")),
    *("", "de", "0.5", "x" * 129, "x" * 513, "cut \ud83d", '{"p": 0.5}'),
    *([], [0.5], [1, 0.5], [[0.5, 0.5]], {}, {"a": 0.5}, {"a": None}),
]
CLEAN = {"id": "a", "out": {"p": 0.5, "width": 2.0, "all": [0.25, 0.75]}, "model": "fraud"}
MAPPINGS = [
    {"fields": {"score": "value.out.p", "segment": "value.by", "model_version": "value.v"}},
    {"fields": {"scores": "value.out.all", "payload": "value.by"}, "model": "fraud"},
    {"fields": {"prediction": "value.out.p", "scale": "value.out.width"}, "model_version": "2"},
    {"fields": {"lower": "value.out.p", "upper": "value.out.width", "features": "value.out.all"}},
    {"fields": {"weight": "value.out.width", "reviewed": "value.reviewed"}},
    {"fields": {}},
]


def records_near(clean):
    """The clean record, then each field with each value, and without any."""
    yield clean
    others = ["score", "scores", "features", "payload", "segment", "served_thresholds"]
    others += ["weight", "reviewed"]
    for name in [*clean, *others]:
        yield from (clean | {name: value} for value in VALUES)
        yield {key: value for key, value in clean.items() if key != name}
    for name in clean["out"]:
        yield from (clean | {"out": clean["out"] | {name: value}} for value in VALUES)
        yield clean | {"out": {key: value for key, value in clean["out"].items() if key != name}}


def codec_for(topic, url=None):
    return codec_with({EVENTS: topic | {"fields": topic["fields"] | {"event_id": "value.id"}}}, url)


@pytest.mark.parametrize("topic", MAPPINGS)
def test_a_record_fares_alike_on_both_paths(topic):
    codec, clean = codec_for(topic), CLEAN | {"by": "de", "v": "1"}
    assert codec.decode_events([record(clean)]).is_plain
    for value in records_near(clean):
        general = codec.decode_events([record(value), record(b"\xff")])
        assert not general.is_plain
        del general.reasons[1]
        # Text tells 7 from 7.0, and finds NaN equal to itself.
        assert repr(read_events(codec, [record(value)])) == repr((general.events, general.reasons))


def test_json_schema_takes_the_typed_path_once_its_schema_is_known():
    with mock_registry() as registry:
        framed = record(registry.add("s", "{}", "JSON") + json.dumps(CLEAN).encode())
        codec = codec_for(
            {"format": "json-schema", "fields": {"score": "value.out.p"}}, registry.url
        )
        general, typed = codec.decode_events([framed]), codec.decode_events([framed])
    assert (general.is_plain, typed.is_plain) == (False, True)
    assert general.events == typed.events
    assert typed.events[0].score == 0.5
