"""A batch of Protobuf is parsed in one call and read by column. It must give what JSON gives."""

from base64 import b64encode

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from tests.io.serialization.records import EVENTS, codec_with, read_events, record
from tests.support.mock_registry import mock_registry

FILE = text_format.Parse(
    """name: "scored.proto" syntax: "proto3"
    message_type { name: "Scored"
      field { name: "id" number: 1 type: TYPE_STRING }
      field { name: "result" number: 2 type_name: ".Result" } }
    message_type { name: "Result"
      field { name: "p" number: 1 type: TYPE_DOUBLE }
      field { name: "data" number: 2 type: TYPE_DOUBLE label: LABEL_REPEATED }
      field { name: "shape" number: 3 type: TYPE_INT32 label: LABEL_REPEATED } }""",
    descriptor_pb2.FileDescriptorProto(),
)
WHOLE = [
    {"id": f"e-{n}", "result": {"p": n / 4, "data": [n / 4, 1 - n / 4], "shape": [1, 2]}}
    for n in range(5)
]


@pytest.fixture(scope="module")
def protobuf():
    """The registry's address, and a function that frames a dict."""
    pool = descriptor_pool.DescriptorPool()
    pool.Add(FILE)
    scored = message_factory.GetMessageClass(pool.FindMessageTypeByName("Scored"))
    with mock_registry() as registry:
        text = b64encode(FILE.SerializeToString()).decode()
        frame = registry.add("scored", text, "PROTOBUF", descriptor=text) + b"\0"
        yield registry.url, lambda value: frame + scored(**value).SerializeToString()


def read(values, fields, url=None):
    topic = {"model": "fraud", "fields": {"event_id": "value.id", **fields}}
    codec = codec_with({EVENTS: topic | ({"format": "protobuf"} if url else {})}, url)
    return read_events(codec, list(map(record, values)))


@pytest.mark.parametrize("values", [WHOLE, [*WHOLE, {"id": "no result", "result": None}]])
@pytest.mark.parametrize(
    "fields",
    [
        {"score": "value.result.p"},
        {"score": "value.result.p", "payload": "value.result"},
        {"score": "value.result.mistyped"},
        {"scores": "value.result.data"},
        {"scores": "value.result.data[*]", "payload": "value"},
    ],
)
def test_protobuf_gives_the_events_of_the_same_records_in_json(protobuf, fields, values):
    url, encode = protobuf
    assert read(map(encode, values), fields, url) == read(values, fields)


def test_a_message_that_is_cut_short_does_not_run_into_the_next(protobuf):
    url, encode = protobuf
    values, fields = list(map(encode, WHOLE)), {"score": "value.result.p"}
    events, reasons = read([values[0][:-1], *values[1:]], fields, url)
    assert events == read(WHOLE[1:], fields)[0]
    assert list(reasons) == [0]
