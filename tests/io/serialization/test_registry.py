"""Avro, JSON Schema and Protobuf, against a real registry. One file, so that it starts once."""

import base64
import json
import logging
import math
import traceback
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import jsonschema
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry import topic_subject_name_strategy as by_topic
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    timestamp_pb2,
)

from rcps_ops import EventPublisher, ThresholdSubscriber
from rcps_ops._util.ports import free_port
from rcps_ops.errors import BrokerError, ConfigError
from rcps_ops.messages import DeadLetter, Label, LabelRequest, ScoredEvent, ThresholdUpdate
from tests.io.serialization.records import (
    EVENTS,
    LABELS,
    REQUESTS,
    codec_with,
    nested,
    read_event,
    read_events,
    record,
    refusal,
)
from tests.serving.updates import message
from tests.support.registry import apicurio, gate_to
from tests.support.service import Service, write_config
from tests.support.waiting import wait_until

CONF = {"subject.name.strategy": by_topic}
WRITTEN = pytest.mark.parametrize("format", ["avro", "json-schema"])
NOW = datetime(2026, 1, 2, 3, 4, 5, 678901, UTC)
THEIRS = {"model": "fraud", "fields": {"event_id": "value.id", "score": "value.p"}}


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("registry")) as url:
        yield url


@pytest.fixture(scope="module")
def client(registry):
    return SchemaRegistryClient({"url": registry})


@pytest.fixture
def gate(registry):
    with gate_to(registry) as running:
        yield running


def context(part="value"):
    return SerializationContext(uuid.uuid4().hex, part)


def avro_record(name, **types):
    fields = [{"name": field, "type": kind} for field, kind in types.items()]
    return {"type": "record", "name": name, "fields": fields}


def as_avro(client, value, **types):
    schema = json.dumps(avro_record("Scored", id="long", p="double", **types))
    return AvroSerializer(client, schema, conf=CONF)({"id": 1, "p": 0.5, **value}, context())


def reader(url, format="avro", payload=None, **sections):
    fields = THEIRS["fields"] | ({"payload": payload} if payload else {})
    formats = {EVENTS: {**THEIRS, "format": format, "fields": fields}}
    return codec_with(formats, url, **sections)


def request_with(payload):
    return LabelRequest(
        model="fraud", event_id="1", request_id="r", probability=1, deadline=NOW, payload=payload
    )


def deserializer(client, format):
    if format == "avro":
        return AvroDeserializer(client, conf=CONF)
    return JSONDeserializer(None, schema_registry_client=client, conf=CONF)


@WRITTEN
@pytest.mark.parametrize(
    "sent",
    [
        ScoredEvent(model="m", event_id="1", scores={"b": 0.1, "a": 0.1}, payload="7"),
        ScoredEvent(model="m", event_id="1", model_version="2", scores=[0.1], features=[1]),
        request_with({"text": "é\n🙂", "list": [1, None, 2**70]}),
        Label(model="m", event_id="1", label=["cat", 2]),
        Label(model="m", event_id="1", label=None),
        ThresholdUpdate(**message(1e200, beta=None, emitted_at=NOW)),
        ThresholdUpdate(**message(0.5, emitted_at=NOW), name="block", segment="a@b/c"),
        DeadLetter(topic=None, partition=None, offset=2**40, reason="r", value_base64=""),
    ],
    ids=lambda sent: type(sent).__name__,
)
def test_what_we_write_is_read_by_us_and_by_a_stock_deserializer(registry, client, format, sent):
    codec = codec_with({EVENTS: {"format": format}}, registry)
    written = codec.write(EVENTS, sent)
    assert codec.read(type(sent), record(written)) == sent
    stock = deserializer(client, format)(written, SerializationContext(EVENTS, "value"))
    assert stock.get("model") == sent.model_dump().get("model")
    schema = client.get_schema(int.from_bytes(written[1:5]))
    assert schema.schema_type == {"avro": "AVRO", "json-schema": "JSON"}[format]
    if format == "json-schema":
        jsonschema.validate(stock, json.loads(schema.schema_str))


@pytest.mark.parametrize("format", ["json", "avro", "json-schema"])
def test_any_avro_value_can_be_forwarded_as_the_payload(registry, client, format):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    instant = {"type": "long", "logicalType": "timestamp-micros"}
    parts = {
        "image": ("bytes", b"\xff\xfe", "//4="),
        "at": (instant, NOW, "2026-01-02T03:04:05.678901Z"),
        "on": ({"type": "int", "logicalType": "date"}, date(2026, 1, 2), "2026-01-02"),
        "amount": (decimal, Decimal("12.50"), 12.5),
        "who": ({"type": "string", "logicalType": "uuid"}, uuid.UUID(int=1), str(uuid.UUID(int=1))),
        "ratio": ("double", math.nan, None),
    }
    types, values, expected = ({name: part[at] for name, part in parts.items()} for at in range(3))
    framed = as_avro(client, {"input": values}, input=avro_record("Input", **types))
    event = read_event(reader(registry, payload="value.input"), framed)
    writer = codec_with({REQUESTS: {"format": format}}, registry)
    written = writer.write(REQUESTS, request_with(event.payload))
    assert writer.read_request(record(written, REQUESTS)).payload == expected


def test_avro_with_references_and_a_framed_key(registry, client):
    client.register_schema("result", Schema(json.dumps(avro_record("a.Result", p="float")), "AVRO"))
    text = json.dumps(avro_record("Scored", result="a.Result"))
    schema = Schema(text, "AVRO", [SchemaReference("a.Result", "result", 1)])
    value = AvroSerializer(client, schema, conf=CONF)({"result": {"p": 0.1}}, context())
    key = AvroSerializer(client, json.dumps(avro_record("Key", id="long")), conf=CONF)
    fields = {"event_id": "key.id", "score": "value.result.p"}
    codec = codec_with({EVENTS: {"format": "avro", "model": "fraud", "fields": fields}}, registry)
    event = read_event(codec, value, key=key({"id": 7}, context("key")))
    assert (event.event_id, event.score) == (7, 0.10000000149011612)


def test_the_schema_may_be_named_in_a_header(client, gate):
    framed, guid = as_avro(client, {}), uuid.uuid4()
    text = client.get_schema(int.from_bytes(framed[1:5])).schema_str
    # This registry has no GUIDs, so the gate answers for it.
    gate.fault = lambda _, path: str(guid) in path and (200, json.dumps({"schema": text}).encode())
    headers = [("__value_schema_id", b"\1" + guid.bytes)]
    assert read_event(reader(gate.url), framed[5:], headers=headers).score == 0.5


def test_json_schema_is_read_within_the_limits_and_so_is_plain_json(registry, client):
    schema = {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
    serialize = JSONSerializer(json.dumps(schema), client, conf=CONF)
    codec = reader(registry, "json-schema", limits={"max_message_bytes": 500})

    def read(**more):
        return read_event(codec, serialize({"id": 1, "p": 0.5, **more}, context()))

    assert read() == read_event(codec, {"id": 1, "p": 0.5})
    assert read().score == 0.5
    assert "nested more than 64" in read(other=nested(64))
    assert "over limits.max_message_bytes" in read(other="x" * 500)


PROTO_FILES = [
    """name: "shop.proto" package: "t" syntax: "proto3"
    message_type { name: "Shop"
      field { name: "name" number: 1 type: TYPE_STRING }
      field { name: "owner" number: 2 type_name: ".t.Shop" } }""",
    """name: "scored.proto" package: "t" syntax: "proto3"
    dependency: ["shop.proto", "google/protobuf/timestamp.proto"]
    enum_type { name: "Kind" value { name: "CARD" number: 0 } }
    message_type { name: "Outer" nested_type { name: "Other" } nested_type { name: "Scored"
      nested_type { name: "TagsEntry" options { map_entry: true }
        field { name: "key" number: 1 type: TYPE_INT32 }
        field { name: "value" number: 2 type: TYPE_BYTES } }
      field { name: "id" number: 1 type: TYPE_INT64 }
      field { name: "p" number: 2 type: TYPE_FLOAT }
      field { name: "shop" number: 3 type_name: ".t.Shop" }
      field { name: "at" number: 4 type_name: ".google.protobuf.Timestamp" }
      field { name: "kind" number: 5 type_name: ".t.Kind" }
      field { name: "model_version" number: 6 type: TYPE_STRING }
      field { name: "sizes" number: 7 type: TYPE_DOUBLE label: LABEL_REPEATED }
      field { name: "tags" number: 8 type_name: "TagsEntry" label: LABEL_REPEATED } } }""",
]


def test_protobuf_keeps_a_score_of_zero_and_every_bit_of_a_float(registry, client):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    for text in PROTO_FILES:
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    scored = message_factory.GetMessageClass(pool.FindMessageTypeByName("t.Outer.Scored"))
    serialize, codec = (
        ProtobufSerializer(scored, client, CONF),
        reader(registry, "protobuf", "value"),
    )
    where = context()

    empty = read_event(codec, serialize(scored(), where))
    assert (empty.event_id, empty.score, empty.model_version) == (0, 0.0, None)
    full = scored(id=2**62, p=0.1, shop={"name": "A"}, at={"seconds": 1}, sizes=[2], tags={1: b"a"})
    assert read_event(codec, serialize(full, where)).payload == {
        "id": 2**62,
        "p": 0.10000000149011612,
        "shop": {"name": "A", "owner": None},
        "at": "1970-01-01T00:00:01Z",
        "kind": "CARD",
        "model_version": "",
        "sizes": [2],
        "tags": {"1": "YQ=="},
    }
    assert "cannot be read with its schema" in read_event(codec, serialize(full, where)[:-1])
    values = [serialize(each, where) for each in (full, scored(), full)]
    together = [record(value) for value in values]
    assert read_events(codec, together) == ([read_event(codec, each) for each in values], {})
    shop = full.shop
    for _ in range(70):
        shop = shop.owner
    shop.name = "deep"
    assert "nested more than 64" in read_event(codec, serialize(full, where))


def test_protobuf_is_read_from_a_registry_that_gives_only_text(registry, client):
    text = 'syntax = "proto3"; message Scored { double p = 1; int32 id = 2; }'
    frame = b"\0" + client.register_schema("text", Schema(text, "PROTOBUF")).to_bytes(4) + b"\0"
    event = read_event(reader(registry, "protobuf"), frame + b"\x10\x07")
    assert (event.event_id, event.score) == (7, 0.0)


def test_faulty_avro_is_refused_with_its_cause(registry, client):
    codec, good = reader(registry), as_avro(client, {})
    assert "has no schema with the id 999999" in read_event(codec, b"\0\0\x0f\x42\x3f" + good[5:])
    assert "cannot be read with its schema" in read_event(codec, good[:-3])
    assert "lacks Schema Registry's framing" in read_event(codec, good[5:])
    assert "finite number" in read_event(codec, as_avro(client, {"p": math.nan}))
    assert "this topic is set to plain JSON" in read_event(codec_with({}), good)


def test_avro_that_would_exhaust_the_stack_or_the_memory_is_refused(registry, client):
    codec = reader(registry, payload="value.more")
    tags = {"type": "map", "values": {"type": "fixed", "name": "Two", "size": 2}}
    node = avro_record("Node", tags=tags, on="boolean", text="string", next=["null", "Node"])
    leaf = {"tags": {}, "on": True, "text": "", "next": None}
    chain = as_avro(client, {"more": {**leaf, "tags": {"a": b"ab"}, "next": leaf}}, more=node)
    assert read_event(codec, chain).payload["next"] == leaf
    endless = chain[:-1] + b"\2\0\1\0" * 200_000 + b"\0"
    assert "nested more than 64" in read_event(codec, endless)

    nulls = as_avro(client, {"more": [None]}, more={"type": "array", "items": "null"})
    assert read_event(codec, nulls).payload == [None]
    assert "far more items" in read_event(codec, nulls[:-2] + b"\x80\x80\x80\x01\0")


def test_a_payload_that_grows_from_a_small_avro_record_is_refused(registry, client):
    rows = {"type": "array", "items": avro_record("Row", a_name_that_json_repeats="boolean")}
    framed = as_avro(client, {"rows": [{"a_name_that_json_repeats": True}] * 100}, rows=rows)
    assert len(framed) < 1000 / 8
    codec = reader(registry, payload="value.rows")
    assert "limits.max_payload_bytes" in refusal(codec, record(framed), max_payload_bytes=1000)


@pytest.mark.parametrize("format", ["avro", "json-schema", "protobuf"])
def test_our_labels_pass_a_mapping_and_leave_the_team_s_subject_alone(registry, client, format):
    fields = {"event_id": "key", "label": "value.verdict"}
    formats = {LABELS: {"format": format, "model": "fraud", "fields": fields}}
    label = Label(model="fraud-2", event_id="e", label=True)
    written = codec_with(formats, registry).write(LABELS, label)
    assert codec_with(formats, registry).read_labels(record(written, LABELS, b"k")) == [label]
    subjects = client.get_subjects()
    assert f"{LABELS}-value" not in subjects
    if own := {"avro": "rcps_ops.Label", "json-schema": "Label"}.get(format):
        assert f"{LABELS}-{own}" in subjects


FAULTS = [
    (503, b"busy"),
    (500, b'{"error_code": 50001, "message": "store"}'),
    (404, b'{"error_code": 404, "message": "no route"}'),
    (401, b"{}"),
    (200, b"<html>Sign in</html>"),
]


def test_a_failing_registry_is_waited_out(client, gate, caplog):
    faults = list(FAULTS)
    gate.fault = lambda *_: faults and faults.pop()
    assert read_event(reader(gate.url), as_avro(client, {})).score == 0.5
    assert not faults
    assert caplog.text.count("Waiting up to 300 s") == 1


@pytest.mark.parametrize("fault", [*FAULTS, (200, b"{}"), None])
def test_a_lasting_outage_raises_and_shows_no_password(client, gate, caplog, fault):
    caplog.set_level(logging.DEBUG)
    gate.fault = lambda *_: fault
    address = gate.url.removeprefix("http://") if fault else f"127.0.0.1:{free_port()}"
    password = uuid.uuid4().hex
    codec = reader(f"http://ann:{password}@{address}", service={"outage_timeout": "150ms"})
    with pytest.raises(BrokerError, match=address) as failure:
        read_event(codec, as_avro(client, {}))
    assert password not in caplog.text + "".join(traceback.format_exception(failure.value))
    sent = "Basic " + base64.b64encode(f"ann:{password}".encode()).decode()
    assert {header for _, _, header in gate.requests} == ({sent} if fault else set())


def test_an_outage_while_fetching_a_reference_is_no_fault_of_the_record(client, gate):
    client.register_schema("part", Schema(json.dumps(avro_record("Part")), "AVRO"))
    text = json.dumps(avro_record("Whole", part="Part"))
    number = client.register_schema(
        "whole", Schema(text, "AVRO", [SchemaReference("Part", "part", 1)])
    )
    gate.fault = lambda _, path: path.startswith("/subjects/part") and FAULTS[0]
    with pytest.raises(BrokerError, match="gave up after"):
        read_event(
            reader(gate.url, service={"outage_timeout": 0.1}), b"\0%b\0" % number.to_bytes(4)
        )


def test_writing_needs_no_right_to_register_what_is_there_and_names_a_conflict(registry, gate):
    topic, request = uuid.uuid4().hex, request_with(None)

    def write(url):
        codec = codec_with({topic: {"format": "avro"}}, url, topics={"requests": topic})
        return codec.write(topic, request)

    conflict = (409, b'{"error_code": 409, "message": "incompatible"}')
    gate.fault = lambda method, path: method == "POST" and "/versions" in path and conflict
    with pytest.raises(BrokerError, match=f"refuses the schema for the subject '{topic}-value'"):
        write(gate.url)
    assert write(registry) == write(gate.url)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"url": "ann:hunter2@127.0.0.1"}, "should start with https"),
        ({"basic": {"auth": {"user": {"info": "hunter2"}}}}, "must be in the form"),
        ({"pasword": "hunter2"}, "Unrecognized properties: pasword"),
        ({"timeout": "hunter2"}, "should be a number"),
    ],
)
def test_faulty_registry_settings_are_named_without_their_values(settings, complaint):
    with pytest.raises(ConfigError, match=complaint) as failure:
        reader({"url": "http://127.0.0.1:1", **settings})
    assert "hunter2" not in str(failure.value)


@WRITTEN
def test_the_publisher_needs_the_registry_only_at_its_start(kafka, client, gate, format):
    topic = kafka.topics["events"]
    kafka.create(topic)
    options = {"format": format, "registry": {"url": gate.url}}
    with EventPublisher(kafka.properties, topic, **options) as events:
        gate.fault = lambda *_: FAULTS[0]
        events.publish("fraud", 1, scores={"cat": 0.5})
    (sent,) = kafka.read(topic)
    assert deserializer(client, format)(sent.value(), context())["scores"] == {"cat": 0.5}


def test_the_subscriber_loses_nothing_to_a_registry_outage(kafka, registry, gate):
    topic = kafka.topics["thresholds"]
    kafka.create(topic)
    kafka.send(topic, [message(0.6)], "spam")
    codec = codec_with({topic: {"format": "json-schema"}}, registry, topics={"thresholds": topic})
    gate.fault = lambda *_: FAULTS[0]
    options = {"registry": {"url": gate.url}, "ready_timeout": 90}
    with ThresholdSubscriber(kafka.properties, topic, **options) as subscriber:
        kafka.send(topic, [codec.write(topic, ThresholdUpdate(**message(0.5)))], "spam")
        wait_until(lambda: gate.requests, "a question to the registry")
        assert subscriber.get("spam").threshold == 0.6
        gate.fault = lambda *_: None
        wait_until(lambda: subscriber.get("spam").threshold == 0.5, "the framed update")
        assert subscriber.skipped == 0


def test_from_publisher_through_the_service_to_subscriber_all_framed(
    kafka, registry, client, gate, tmp_path
):
    topics = kafka.topics
    formats = {name: {"format": "avro"} for name in topics.values()}
    formats[topics["requests"]] = {"format": "json-schema"}
    formats[topics["labels"]] |= {"model": "fraud", "fields": {"event_id": "value.id"}}
    model = {"risk": "false_positive", "target_risk": 0.3, "policy": "all", "budget": 1}
    section = {"registry": {"url": gate.url}, "topics": formats}
    config = write_config(tmp_path, kafka, {"fraud": model}, formats=section)
    direct = {"registry": {"url": registry}}
    with (
        Service(config).wait_until_running() as service,
        ThresholdSubscriber(kafka.properties, topics["thresholds"], **direct) as thresholds,
        EventPublisher(kafka.properties, topics["events"], format="avro", **direct) as events,
    ):
        gate.fault = lambda *_: FAULTS[0]
        for number in range(300):
            events.publish("fraud", number, score=number % 10 / 10, payload={"n": number})
        events.flush(90)
        kafka.send(topics["events"], [b"\0\0\x0f\x42\x3f\0"])
        service.wait_for_log("cannot use Schema Registry")
        gate.fault = lambda *_: None
        service.wait_until(lambda: len(kafka.read(topics["requests"])) == 300, "the requests")

        read, where = deserializer(client, "json-schema"), context()
        asked = [read(each.value(), where) for each in kafka.read(topics["requests"])]
        schema = json.dumps(avro_record("Review", id="long", label="boolean"))
        review = AvroSerializer(client, schema, conf=CONF)
        answers = [review({"id": each["payload"]["n"], "label": True}, where) for each in asked]
        kafka.send(topics["labels"], answers)
        service.wait_until(
            lambda: (update := thresholds.get("fraud")) and update.apply(0.9), "a useful threshold"
        )
        assert service.stop() == 0
    (dead,) = kafka.read(topics["dead_letters"])
    assert "no schema with the id" in deserializer(client, "avro")(dead.value(), where)["reason"]
