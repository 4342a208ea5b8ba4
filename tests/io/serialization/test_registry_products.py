"""Where Confluent's registry and Karapace differ from the registry that the other tests run."""

import base64
import json
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import jsonschema
import pytest
from google.protobuf import descriptor_pb2, text_format

from rcps_ops.config.formats import Formats
from rcps_ops.config.sections import Limits
from rcps_ops.errors import BrokerError
from rcps_ops.io.serialization import Codec
from rcps_ops.io.serialization.avro_schemas import avro_schema
from rcps_ops.messages import ScoredEvent, ThresholdUpdate
from rcps_ops.messages.schemas import json_schema
from tests.io.serialization.records import EVENTS, read_event, read_events, record
from tests.serving.updates import message
from tests.support.mock_registry import mock_registry
from tests.support.waiting import wait_until

SUBJECT = f"{EVENTS}-value"
FIELDS = [{"name": "id", "type": "long"}, {"name": "p", "type": "double"}]
AVRO = json.dumps({"type": "record", "name": "Scored", "fields": FIELDS})
HALF = struct.pack("<d", 0.5)
AVRO_BODY = b"\2" + HALF
NOW = datetime(2026, 1, 2, tzinfo=UTC)
NEW_FIELDS = {
    *("name", "segment", "allowance", "risk_bound", "missing_labels", "excluded_share"),
    *("withdrawn_before", "served_threshold", "served_thresholds", "weight", "reviewed"),
}


@pytest.fixture
def confluent():
    with mock_registry("confluent") as server:
        yield server


@pytest.fixture
def karapace():
    with mock_registry("karapace") as server:
        yield server


def codec(registry, format="avro", score="value.p", user=None, timeout=0, stopping=None):
    settings = {"url": registry.url} | ({"basic.auth.user.info": f"{user}:x"} if user else {})
    topic = {"format": format, "model": "m", "fields": {"event_id": "value.id", "score": score}}
    formats = Formats(registry=settings, topics={EVENTS: topic})
    return Codec(Limits(), formats, timeout, stopping)


def test_no_format_is_asked_for_avro_or_json_schema(confluent):
    avro = confluent.add(SUBJECT, AVRO) + AVRO_BODY
    as_json = confluent.add(SUBJECT, "{}", "JSON") + b'{"id": 2, "p": 0.5}'
    values = [avro, as_json, b'{"id": 3, "p": 0.5}', b"?", avro[:-1], avro]
    events, reasons = read_events(codec(confluent), list(map(record, values)))
    assert [(each.event_id, each.score) for each in events] == [(n, 0.5) for n in (1, 2, 3, 1)]
    assert list(reasons) == [3, 4]


@pytest.mark.parametrize("code", [40301, 40401])
def test_a_schema_that_karapace_hides_is_not_blamed_on_the_record(karapace, code):
    value = karapace.add(SUBJECT, AVRO) + AVRO_BODY
    karapace.denied, karapace.denial = {SUBJECT}, (code // 100, {"error_code": code})
    reader = codec(karapace, user="ann")
    with pytest.raises(BrokerError, match=f"read the subject '{SUBJECT}'"):
        read_event(reader, value)
    karapace.denied = set()
    assert read_event(reader, value).score == 0.5
    assert "no schema with the id 99" in read_event(reader, (99).to_bytes(5) + AVRO_BODY)


def test_an_unknown_id_is_the_fault_of_the_record_where_nothing_can_be_hidden(confluent, karapace):
    for reader in (codec(confluent, user="ann"), codec(karapace)):
        assert "no schema with the id 99" in read_event(reader, (99).to_bytes(5) + AVRO_BODY)


def test_a_hidden_reference_is_not_blamed_on_the_record(karapace):
    karapace.add("Part", json.dumps({"type": "record", "name": "Part", "fields": []}))
    value = karapace.add(SUBJECT, AVRO, references=["Part"]) + AVRO_BODY
    karapace.denied, karapace.denial = {"Part"}, (404, {"error_code": 40401})
    with pytest.raises(BrokerError, match="version 1 of the subject 'Part'"):
        read_event(codec(karapace), value)


RESULT_PROTO = """syntax = "proto3"; package shop;
import "google/protobuf/timestamp.proto"; import "confluent/meta.proto";
message Result { double p = 1; google.protobuf.Timestamp at = 2; }"""
SCORED_PROTO = """syntax = "proto3"; import "shop/result.proto";
message Scored { int64 id = 1; shop.Result result = 2; }"""
SCORED_DESCRIPTOR = """name: "default" syntax: "proto3" dependency: "shop/result.proto"
message_type { name: "Scored" field { name: "id" number: 1 type: TYPE_INT64 }
  field { name: "result" number: 2 type_name: "shop.Result" } }"""


@pytest.mark.slow
@pytest.mark.parametrize("has_descriptor", [True, False])
def test_protobuf_is_read_from_text_and_so_are_its_references(karapace, has_descriptor):
    file = text_format.Parse(SCORED_DESCRIPTOR, descriptor_pb2.FileDescriptorProto())
    descriptor = base64.b64encode(file.SerializeToString()).decode()
    more = {"descriptor": descriptor} if has_descriptor else {}
    karapace.add("shop/result.proto", RESULT_PROTO, "PROTOBUF")
    frame = karapace.add(SUBJECT, SCORED_PROTO, "PROTOBUF", ["shop/result.proto"], **more)
    value = frame + b"\0" + b"\x08\x07" + b"\x12\x09\x09" + HALF
    reader = codec(karapace, "protobuf", "value.result.p")
    event = read_event(reader, value)
    assert (event.event_id, event.score) == (7, 0.5)
    events, reasons = read_events(reader, [record(value), record(value[:-1]), record(value)])
    assert (events, list(reasons)) == ([event, event], [1])


@pytest.mark.slow
def test_text_that_does_not_compile_stops_the_reader_and_blames_no_record(karapace):
    frame = karapace.add(SUBJECT, SCORED_PROTO, "PROTOBUF")
    with pytest.raises(BrokerError, match=r"cannot compile .*shop/result\.proto"):
        read_event(codec(karapace, "protobuf"), frame + b"\0")


def test_encrypted_fields_are_not_read_as_they_are(confluent):
    rule = {"name": "pii", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT"}
    frame = confluent.add(SUBJECT, AVRO, ruleSet={"domainRules": [rule]})
    assert "has the rule 'pii'" in read_event(codec(confluent), frame + AVRO_BODY)


@pytest.mark.slow
@pytest.mark.parametrize("is_silent", [True, False])
def test_stopping_ends_a_wait_for_the_registry(karapace, is_silent):
    value, stopping = karapace.add(SUBJECT, AVRO) + AVRO_BODY, threading.Event()
    karapace.denied = {SUBJECT}
    if is_silent:
        karapace.answering.clear()
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(read_event, codec(karapace, timeout=60, stopping=stopping), value)
        wait_until(lambda: karapace.requests, "a request to the registry")
        stopping.set()
        with pytest.raises(BrokerError, match="stopped while waiting for Schema Registry"):
            reading.result()


def test_a_healthy_registry_is_still_used_while_stopping(confluent):
    value, stopping = confluent.add(SUBJECT, AVRO) + AVRO_BODY, threading.Event()
    reader = codec(confluent, stopping=stopping)
    stopping.set()
    assert read_event(reader, value).score == 0.5


def add_earlier_schema(registry, format, kind):
    if format == "avro":
        schema = avro_schema(kind)
        schema["fields"] = [each for each in schema["fields"] if each["name"] not in NEW_FIELDS]
        return registry.add(SUBJECT, json.dumps(schema)), schema
    schema = json.loads(json_schema(kind))
    for name in NEW_FIELDS:
        schema["properties"].pop(name, None)
    return registry.add(SUBJECT, json.dumps(schema), "JSON"), schema


UPDATE = ThresholdUpdate(**message(0.5, emitted_at=NOW))
SEGMENT_UPDATE = UPDATE.model_copy(update={"name": "block", "segment": "de"})


@pytest.mark.parametrize("is_read_only", [False, True])
@pytest.mark.parametrize(
    "sent", [SEGMENT_UPDATE, ScoredEvent(model="m", event_id="e", score=0.5, segment="de")]
)
def test_an_upgrade_goes_on_with_the_earlier_json_schema(confluent, sent, is_read_only):
    frame, schema = add_earlier_schema(confluent, "json-schema", type(sent))
    confluent.is_read_only = is_read_only
    written = codec(confluent, "json-schema").write(EVENTS, sent)
    assert written[:5] == frame
    jsonschema.validate(json.loads(written[5:]), schema)
    assert codec(confluent).read(type(sent), record(written)) == sent


def test_an_upgrade_registers_its_avro_schema_and_keeps_the_qualified_model(confluent):
    frame, _ = add_earlier_schema(confluent, "avro", ThresholdUpdate)
    written = codec(confluent).write(EVENTS, SEGMENT_UPDATE)
    assert written[:5] != frame
    assert f"{UPDATE.model}@@block/de".encode() in written
    assert codec(confluent).read_threshold(record(written)) == SEGMENT_UPDATE


def test_an_earlier_avro_schema_is_used_unless_it_would_change_the_meaning(confluent):
    frame, _ = add_earlier_schema(confluent, "avro", ThresholdUpdate)
    confluent.is_read_only, writer = True, codec(confluent)
    written = writer.write(EVENTS, UPDATE.model_copy(update={"withdrawn_before": NOW}))
    assert written[:5] == frame
    assert writer.read_threshold(record(written)) == UPDATE
    with pytest.raises(BrokerError, match="has no field name"):
        writer.write(EVENTS, SEGMENT_UPDATE)


def test_someone_else_s_schema_is_never_written_with(confluent):
    confluent.add(SUBJECT, json.dumps({"title": "Order", "properties": {}}), "JSON")
    with pytest.raises(BrokerError, match="PROPERTY_ADDED_TO_OPEN_CONTENT_MODEL"):
        codec(confluent, "json-schema").write(EVENTS, UPDATE)


NO_ENDPOINT = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


@pytest.mark.parametrize(
    ("stray", "cause"), [(b"\1" + b"x" * 20, "GUID"), (b"\0\x80\0\0\0x", "is no schema id")]
)
@pytest.mark.parametrize("has_subject", [True, False])
def test_a_stray_value_is_no_outage(confluent, stray, cause, has_subject):
    sound = confluent.add(SUBJECT if has_subject else "other", AVRO) + AVRO_BODY
    answer = confluent.answer

    def without_guids(path, *rest):
        is_unknown = path[0] == "schemas" and (path[1] == "guids" or int(path[2]) >= 2**31)
        return NO_ENDPOINT if is_unknown else answer(path, *rest)

    confluent.answer = without_guids
    events, reasons = read_events(codec(confluent), [record(stray), record(sound)])
    assert len(events) == 1
    assert cause in reasons[0]


def test_a_guid_is_not_blamed_when_no_registry_answers(confluent):
    confluent.answer = lambda *_: NO_ENDPOINT
    with pytest.raises(BrokerError, match="cannot use Schema Registry"):
        read_event(codec(confluent), b"\1" + b"x" * 20)
