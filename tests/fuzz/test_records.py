"""Whatever a record holds, it gives events, labels or a dead letter, in bounded memory."""

import copy
import io
import json
from base64 import b64encode
from random import Random

import fastavro
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.messages import DeadLetter, Label
from tests.fuzz.harness import ROUNDS, damaged, run_capped
from tests.io.serialization.records import EVENTS, LABELS, codec_with, record
from tests.support.mock_registry import mock_registry

MODELS = {
    "fraud": ModelConfig(risk="false_positive", target_risk=0.1, mode="track", segments=True),
    "fraud-sets": ModelConfig(risk="miscoverage", target_risk=0.1),
    "fraud-tags": ModelConfig(risk="missed_labels", target_risk=0.1),
    "fraud-range": ModelConfig(risk="interval_miscoverage", target_risk=0.1),
}
DOCUMENT = {
    **{"model": "fraud", "model_version": "2", "event_id": "a", "segment": "north", "label": 1},
    **{"score": 0.5, "scores": [0.25, 0.75], "prediction": 3.0, "scale": 1.0, "features": [1.0]},
    **{"served_threshold": 0.5, "served_thresholds": {"a": 0.5}, "payload": {"text": "hi"}},
    **{"weight": 2.5, "reviewed": True},
    "out": {"shape": [2, 2], "data": [0.25, 0.75, 0.5, 0.5]},
    "rows": [{"id": "r", "p": 0.5}, {"id": "s", "p": 0.25}],
}
ODD_VALUES = [
    *(None, True, 0, -1, 2**63, 10**400, 1e308, float("nan"), "", "@", "x" * 600, "\ud83d", "²"),
    *("0.5", "[1]", '{"a":', [], [[]], [None], [[1], [1, 2]], [1, "a"], {}, {"a": {}}, {"": 1}),
    *({"shape": [0, 5], "data": []}, {"shape": [10**20, 1], "data": [1]}, [-1, 2], [4, 1], [1, 4]),
    *MODELS,
]
MAPPINGS = [
    {},
    {"fields": {"score": "value.score", "payload": ["value.payload.text", "value.rows"]}},
    {"fields": {"event_id": "key", "scores": "value.out.data[*]", "label": "value.out.data[*]"}},
    {
        "fields": {
            "event_id": "value.rows[*].id",
            "score": "value.rows[*].p",
            "label": "value.rows[*].p",
        }
    },
    {"fields": {"event_id": "header.id", "score": "value.out.data[*][1]", "payload": "value"}},
    {"fields": {"score": "value.scores[0]"}, "where": {"value.segment": "north"}},
]
AVRO = {
    "type": "record",
    "name": "Scored",
    "fields": [
        {"name": "event_id", "type": "string"},
        {"name": "score", "type": ["null", "double"]},
        {"name": "scores", "type": {"type": "array", "items": "float"}},
        {"name": "payload", "type": {"type": "map", "values": "string"}},
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9}},
        {
            "name": "rows",
            "type": {
                "type": "array",
                "items": {
                    "type": "record",
                    "name": "Row",
                    "fields": [{"name": "p", "type": ["null", "double"]}],
                },
            },
        },
    ],
}
PROTO = text_format.Parse(
    """name: "scored.proto" syntax: "proto3"
    message_type { name: "Scored"
      field { name: "event_id" number: 1 type: TYPE_STRING }
      field { name: "score" number: 2 type: TYPE_DOUBLE }
      field { name: "scores" number: 3 type: TYPE_DOUBLE label: LABEL_REPEATED }
      field { name: "rows" number: 4 type_name: ".Scored" label: LABEL_REPEATED } }""",
    descriptor_pb2.FileDescriptorProto(),
)


def codec_for(mapping, url=None):
    topic = mapping | ({"format": "avro", "model": "fraud"} if url else {})
    fields = topic.get("fields", {})
    events = {name: at for name, at in fields.items() if name != "label"}
    labels = {name: at for name, at in fields.items() if name in ("event_id", "label")}
    return codec_with({EVENTS: topic | {"fields": events}, LABELS: topic | {"fields": labels}}, url)


def decode(codec, records):
    """The number of events that are taken, and the reasons of the dead letters."""
    outputs = list(EventDecoder(MODELS, OperatorContext(codec=codec))([Records(records)]))
    letters = [each for each in outputs if isinstance(each, DeadLetter)]
    for letter in letters:
        letter.model_dump_json()
    taken = sum(len(each[1].batch.ids) for each in outputs if isinstance(each, tuple))
    return taken, [letter.reason for letter in letters]


def with_odd_value(random, document):
    document = parent = copy.deepcopy(document)
    key = random.choice(list(parent))
    while isinstance(parent[key], dict | list) and parent[key] and random.random() < 0.6:
        parent = parent[key]
        key = random.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
    parent[key] = random.choice(ODD_VALUES)
    return document


def try_batch(random, codec, values):
    """A record's fate must not depend on the records beside it."""
    keys = [random.choice([b"k", b"k", damaged(random, b'"k"')]) for _ in values]
    records = [
        record(value, key=key, headers=[("id", key)])
        for value, key in zip(values, keys, strict=True)
    ]
    taken, reasons = decode(codec, records)
    alone = [decode(codec, [each]) for each in records]
    assert taken == sum(count for count, _ in alone), values
    assert len(reasons) == sum(len(own) for _, own in alone), values
    for value in values:
        for label in codec.read_labels(record(value, LABELS, b"k", [("id", b"k")])):
            assert isinstance(label, Label | str)
    return taken


def fuzz_json():
    for seed in range(ROUNDS):
        random = Random(seed)
        for mapping in MAPPINGS:
            codec = codec_for(mapping)
            taken = 0
            for _ in range(8):
                document = DOCUMENT | {"model": random.choice(list(MODELS))}
                values = [damaged(random, json.dumps(document).encode()) for _ in range(6)]
                values += [with_odd_value(random, document) for _ in range(12)]
                values += [DOCUMENT, DOCUMENT | {"model": "fraud-sets"}]
                random.shuffle(values)
                taken += try_batch(random, codec, values)
            assert taken >= 8, mapping


def framed_samples(registry):
    """A sound record in Avro, one in Protobuf and one in JSON Schema."""
    body = io.BytesIO()
    fastavro.schemaless_writer(body, AVRO, DOCUMENT | {"price": b"\1"})
    pool = descriptor_pool.DescriptorPool()
    pool.Add(PROTO)
    scored = message_factory.GetMessageClass(pool.FindMessageTypeByName("Scored"))
    message = scored(event_id="a", score=0.5, scores=[0.5], rows=[{"score": 1}])
    text = b64encode(PROTO.SerializeToString()).decode()
    return [
        registry.add("a", json.dumps(AVRO)) + body.getvalue(),
        registry.add("p", text, "PROTOBUF", descriptor=text) + b"\0" + message.SerializeToString(),
        registry.add("j", "{}", "JSON") + json.dumps(DOCUMENT).encode(),
    ]


def fuzz_framed():
    with mock_registry() as registry:
        samples = framed_samples(registry)
        codec = codec_for({"fields": {"score": "value.score", "payload": "value"}}, registry.url)
        for seed in range(ROUNDS):
            random = Random(seed)
            for sample in samples * 6:
                values = [sample[:5] + damaged(random, sample[5:]) for _ in range(15)]
                assert try_batch(random, codec, [*values, sample]) >= 1


def try_large_json():
    def outcome(value, copies=1, **fields):
        codec = codec_for({"model": "fraud", "fields": {"event_id": "key", **fields}})
        return decode(codec, [record(value, key=b"k")] * copies)

    rows = {"score": "value.p[*]"}
    shared = {"p": [0.5] * 3000, "in": ["x" * 279] * 3000}
    assert "write [*] after it" in outcome(shared, payload="value.in", **rows)[1][0]
    assert outcome(shared, payload="value.in[*]", **rows) == (3000, [])
    shared = {"p": [0.5] * 1000, "in": "x" * 200_000, "f": [1] * 5000}
    assert outcome(shared, 5, payload="value.in", features="value.f", **rows) == (5000, [])
    assert outcome(shared, payload={"a": "value.in", "b": "value.p[*]"}, **rows) == (1000, [])
    many = b'{"p":[' + b"0," * 7_000_000 + b"1]}"
    assert "7000001 rows, over limits.max_rows" in outcome(many, **rows)[1][0]
    tensor = {"shape": [1, 300_000, *[1] * 60], "data": [0] * 300_000}
    assert "nested lists" in outcome(tensor, scores="value.data[*]")[1][0]
    short = {"model": "fraud-tags", "event_id": 1, "scores": [0.5, 0.5]}
    records = [record(short)] * 1000 + [record(short | {"scores": [0.5] * 200_000})]
    assert decode(codec_for({}), records) == (1001, [])


def try_large_framed():
    def count(number):
        body = io.BytesIO()
        fastavro.schemaless_writer(body, "long", number)
        return body.getvalue()

    with mock_registry() as registry:
        avro, protobuf, _ = framed_samples(registry)
        codec = codec_for({"fields": {"score": "value.score", "payload": "value"}}, registry.url)
        start = avro[:5] + bytes(4)
        values = {
            "records and arrays": start + b"\2\1" + count(8_000_000) + bytes(8_000_001),
            "a decimal of": start + count(900_000) + b"\1" * 900_000 + b"\0",
            "too many nested messages": protobuf + b"\x22\0" * 2_000_000,
        }
        for cause, value in values.items():
            assert cause in decode(codec, [record(value)])[1][0], cause


def test_damaged_records_stop_nothing():
    run_capped(fuzz_json, fuzz_framed)


def test_records_that_would_take_gigabytes_are_bounded_or_refused():
    run_capped(try_large_json, try_large_framed)
