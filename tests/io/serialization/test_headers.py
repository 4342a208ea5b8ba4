"""A header's name may be any bytes, though only a producer in C or Go can write such a name."""

import ctypes
from contextlib import closing
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from tests.io.serialization.records import EVENTS, codec_with, read_events

# librdkafka's rd_kafka_vtype_t
_END = 0
_TOPIC = 1
_PARTITION = 3
_VALUE = 4
_HEADER = 9


def produce_in_c(address, value, headers):
    loaded = Path("/proc/self/maps").read_text().split()
    rdkafka = ctypes.CDLL(next(path for path in loaded if "librdkafka" in path))
    rdkafka.rd_kafka_conf_new.restype = rdkafka.rd_kafka_new.restype = ctypes.c_void_p
    size = ctypes.c_size_t
    error = ctypes.create_string_buffer(512), size(512)
    settings = ctypes.c_void_p(rdkafka.rd_kafka_conf_new())
    rdkafka.rd_kafka_conf_set(settings, b"bootstrap.servers", address.encode(), *error)
    producer = ctypes.c_void_p(rdkafka.rd_kafka_new(0, settings, *error))
    arguments = [_TOPIC, EVENTS.encode(), _PARTITION, 0, _VALUE, value, size(len(value))]
    for name, text in headers:
        arguments += [_HEADER, name, text, size(len(text))]
    assert rdkafka.rd_kafka_producev(producer, *arguments, _END) == 0
    assert rdkafka.rd_kafka_flush(producer, 60_000) == 0
    rdkafka.rd_kafka_destroy(producer)


def test_a_name_that_is_not_utf8_hides_no_other_header(broker, kafka):
    kafka.create(EVENTS)
    produce_in_c(
        broker.address, b'{"score": 0.5}', [(b"\xff", b"x"), (b"id", b"a"), (b"\xfe", b"")]
    )
    with closing(Consumer(broker.properties | {"group.id": "unused"})) as consumer:
        consumer.assign([TopicPartition(EVENTS, 0, 0)])
        records = consumer.consume(1, 60)
    codec = codec_with({EVENTS: {"model": "fraud", "fields": {"event_id": "header.id"}}})
    events, reasons = read_events(codec, records)
    assert ([event.event_id for event in events], reasons) == (["a"], {})
