"""What a decision and each format cost."""

import time
import timeit

from benchmarks import formats
from rcps_ops import ThresholdSubscriber, make_risk
from rcps_ops.cli.local_broker import ApacheKafka, EmbeddedBroker
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.writing import Writer
from tests.serving.updates import served

ITEMS = {"false_negative": 0.3, "miscoverage": [0.1] * 10, "interval_miscoverage": 3.0}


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


def measure(repeats=3):
    show(decisions())
    with ApacheKafka() as broker:
        formats.measure(broker.properties, repeats)
