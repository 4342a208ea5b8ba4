"""What a decision and each format cost."""

import tempfile
import time
import timeit
from pathlib import Path

from confluent_kafka import Message

from rcps_ops import ThresholdSubscriber, make_risk
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.config.formats import Formats
from rcps_ops.config.sections import Limits
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import ScoredEvent
from rcps_ops.messages.decoding import decode_events
from tests.serving.updates import served
from tests.support.registry import apicurio

ITEMS = {"false_negative": 0.3, "miscoverage": [0.1] * 10, "interval_miscoverage": 3.0}
BLOCK = 1000


def microseconds(call, number):
    """CPU time of this thread, from the best of seven runs."""
    return min(timeit.repeat(call, timer=time.thread_time, number=number, repeat=7)) / number * 1e6


def show(costs):
    first = next(iter(costs.values()))
    for name, cost in costs.items():
        print(f"{name:32} {cost:8.2f} µs {cost / first:7.1f}×")
    print()


def decisions():
    thresholds = {"model": 0.5}
    costs = {
        "a bare look-up and comparison": microseconds(lambda: thresholds["model"] <= 0.3, 10**5)
    }
    with EmbeddedBroker() as broker:
        KafkaAdmin(broker.properties).create_if_missing("thresholds")
        writer = Writer(broker.properties)
        for name in ITEMS:
            update = served(make_risk(name, 0.1), 500, model=name)
            writer.send("thresholds", name, update.model_dump_json().encode())
        writer.flush()
        with ThresholdSubscriber(broker.properties, "thresholds") as subscriber:
            for name, item in ITEMS.items():
                costs[name] = microseconds(
                    lambda name=name, item=item: subscriber.get(name).apply(item), 2000
                )
    return costs


def formats(registry):
    event = ScoredEvent(model="m", event_id="e", score=0.3, payload={"text": "a short comment"})
    plain = [Message(value=Codec(Limits()).write("events", event))] * BLOCK
    costs = {
        "the JSON decoder alone": microseconds(
            lambda: decode_events(list(map(Message.value, plain)), 2**20), 20
        )
    }
    topics = {"json": {}, "mapped json": {"fields": {"score": "value.score"}}}
    for name in (*topics, "json-schema", "avro"):
        topic = topics.get(name, {"format": name})
        codec = Codec(Limits(), Formats(registry={"url": registry}, topics={"events": topic}), 60)
        records = [Message(topic="events", value=codec.write("events", event))] * BLOCK
        assert len(codec.read_events(records)[0]) == BLOCK
        costs[name] = microseconds(lambda codec=codec, block=records: codec.read_events(block), 3)
    return {name: cost / BLOCK for name, cost in costs.items()}


def measure():
    show(decisions())
    with tempfile.TemporaryDirectory() as scratch, apicurio(Path(scratch)) as url:
        show(formats(url))
