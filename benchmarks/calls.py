"""What a decision costs."""

import time
import timeit

from benchmarks.rig import say
from rcps_ops import ThresholdSubscriber, make_risk
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.writing import Writer
from tests.serving.updates import served

LOGITS = [0.5, -1.0, 2.5, 0.0, -2.0, 1.5, -0.5, 1.0, -3.0, 2.0]
CASES = {
    "a flag": (make_risk("false_positive", 0.1), 0.3),
    "a set": (make_risk("miscoverage", 0.1), [0.1] * 10),
    "a set from logits": (make_risk("miscoverage", 0.1, logits=True), LOGITS),
    "an interval": (make_risk("interval_miscoverage", 0.1), 3.0),
}


def microseconds(call, number):
    """CPU time of this thread, from the best of seven runs."""
    return min(timeit.repeat(call, timer=time.thread_time, number=number, repeat=7)) / number * 1e6


def measure():
    thresholds = {"model": 0.5}
    bare = microseconds(lambda: thresholds["model"] <= 0.3, 10**5)
    costs = {}
    with EmbeddedBroker() as broker:
        KafkaAdmin(broker.properties).create_if_missing("thresholds")
        writer = Writer(broker.properties)
        for name, (risk, _) in CASES.items():
            update = served(risk, 500, model=name)
            writer.send("thresholds", name, update.model_dump_json().encode())
        writer.flush()
        with ThresholdSubscriber(broker.properties, "thresholds") as subscriber:
            for name, (_, item) in CASES.items():
                costs[name] = microseconds(
                    lambda name=name, item=item: subscriber.get(name).apply(item), 2000
                )
    say("a bare look-up and comparison", f"{bare:.2f} µs")
    for name, cost in costs.items():
        say(f"get and apply: {name}", f"{cost:.2f} µs, {cost / costs['a flag']:.1f}× a flag")
