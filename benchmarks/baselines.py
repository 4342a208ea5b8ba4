"""What the service is measured against. Each reads a topic, and gives the seconds that it took."""

import json
import multiprocessing
import time

from benchmarks.rig import follow
from rcps_ops.messages import ScoredEvent


def bare_loop(properties, topic, count):
    validate = ScoredEvent.__pydantic_validator__.validate_json
    started, consumer = time.monotonic(), follow(properties, topic)
    while count > 0:
        records = consumer.consume(min(10_000, count), 0.05)
        for record in records:
            validate(record.value())
        count -= len(records)
    return time.monotonic() - started


def stock_source(properties, topic, count):
    import bytewax.operators as op
    from bytewax.connectors.kafka import KafkaSource
    from bytewax.dataflow import Dataflow
    from bytewax.testing import run_main

    flow = Dataflow("stock")
    source = KafkaSource([properties["bootstrap.servers"]], [topic], tail=False)
    records = op.input("in", flow, source)
    parsed = op.map("parse", records, lambda record: json.loads(record.value))
    op.inspect("end", op.flat_map_batch("drop", parsed, lambda _: ()))
    started = time.monotonic()
    run_main(flow)
    return time.monotonic() - started


def in_fresh_process(baseline, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(baseline, arguments)
