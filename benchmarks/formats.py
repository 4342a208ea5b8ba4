"""The service on topics of someone else's shape, against a loop that only reads and parses them."""

import io
import json
import time
from base64 import b64encode
from contextlib import closing

import numpy as np
from confluent_kafka.schema_registry import SchemaRegistryClient, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.serialization import SerializationContext
from fastavro import parse_schema, schemaless_writer
from google.protobuf import message_factory
from pydantic import BaseModel
from pydantic_core import to_json

from benchmarks.baselines import in_fresh_process
from benchmarks.rig import Run, follow, make_producer, median_and_range, say, scores_pool
from rcps_ops.io.serialization.protobuf_schemas import load_file
from tests.support.kafka import KafkaHelper
from tests.support.mock_registry import mock_registry

EVENTS = {"json": 1_000_000, "json-schema": 1_000_000, "avro": 1_000_000, "protobuf": 1_000_000}
FIELDS = {"model": "value.name", "event_id": "value.id", "score": "value.result.p"}
RESULT = {"type": "record", "name": "Result", "fields": [{"name": "p", "type": "double"}]}
TYPES = {"name": "string", "id": "string", "result": RESULT, "amount": "double"}
AVRO = {
    "type": "record",
    "name": "Scored",
    "fields": [{"name": name, "type": kind} for name, kind in TYPES.items()],
}
PROTO = """syntax = "proto3";
message Scored { string name = 1; string id = 2; Result result = 3; double amount = 4; }
message Result { double p = 1; }"""


class Result(BaseModel):
    p: float


class Scored(BaseModel):
    name: str
    id: str
    result: Result
    amount: float


def protobuf_class():
    pool, file = load_file(PROTO, {})
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Scored")), file


def encoder(format, registry):
    """From a record as a dict to its bytes."""
    if format == "protobuf":
        kind, file = protobuf_class()
        descriptor = b64encode(file.SerializeToString()).decode()
        frame = registry.add(format, PROTO, "PROTOBUF", descriptor=descriptor) + b"\0"
        return lambda value: frame + kind(**value).SerializeToString()
    if format == "avro":
        frame, schema = registry.add(format, json.dumps(AVRO)), parse_schema(AVRO)

        def encode(value):
            schemaless_writer(output := io.BytesIO(), schema, value)
            return frame + output.getvalue()

        return encode
    frame = b""
    if format == "json-schema":
        frame = registry.add(format, json.dumps(Scored.model_json_schema()), "JSON")
    return lambda value: frame + to_json(value)


def fill(properties, encode, count):
    """A new topic with `count` events, and then the first event of the model `end0`."""
    with closing(KafkaHelper(properties)) as kafka:
        kafka.create(topic := kafka.topics["events"])
    producer, pool = make_producer(properties), scores_pool(0).round(6).tolist()
    for n in range(count + 1):
        value = {"name": "m0" if n < count else "end0", "id": f"e-{n}", "amount": 249.5}
        producer.produce(topic, encode(value | {"result": {"p": pool[n % len(pool)]}}), partition=0)
        if n % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def bare_loop(properties, topic, count, format, url):
    """Seconds by the clock and of CPU. Pydantic validates JSON, as it does for our own shape."""
    client = SchemaRegistryClient({"url": url})
    conf = {"subject.name.strategy": topic_subject_name_strategy}
    context, deserialize = SerializationContext(topic, "value"), None
    if format == "avro":
        deserialize = AvroDeserializer(client, conf=conf)
    elif format == "protobuf":
        deserialize = ProtobufDeserializer(protobuf_class()[0], conf)
    validate, start = Scored.__pydantic_validator__.validate_json, 0 if format == "json" else 5
    started, spent = time.monotonic(), time.process_time()
    consumer = follow(properties, topic)
    while count > 0:
        records = consumer.consume(min(10_000, count), 0.05)
        if deserialize:
            for record in records:
                deserialize(record.value(), context)
        else:
            for record in records:
                validate(record.value()[start:])
        count -= len(records)
    return time.monotonic() - started, time.process_time() - spent


def service_seconds(properties, topic, format, url):
    formats = {"registry": {"url": url}, "topics": {topic: {"format": format, "fields": FIELDS}}}
    with Run(properties, topic, formats=formats) as run:
        spent = run.cpu_seconds[0]
        return run.seconds_until("end0"), run.cpu_seconds[0] - spent


def measure(properties, repeats, events=EVENTS):
    with mock_registry() as registry:  # Each process asks it only once.
        for format, count in events.items():
            topic, ratios = fill(properties, encoder(format, registry), count), []
            for _ in range(repeats):
                bare = in_fresh_process(bare_loop, properties, topic, count, format, registry.url)
                ratios.append(
                    np.divide(bare, service_seconds(properties, topic, format, registry.url))
                )
            baseline = "the bare loop" if "json" in format else "confluent-kafka's deserializer"
            # Other work on the machine disturbs CPU time far less than the clock.
            by_clock, by_cpu = map(median_and_range, zip(*ratios, strict=True))
            say(f"{format} with a mapping, against {baseline}", f"{by_clock}; in CPU time {by_cpu}")
