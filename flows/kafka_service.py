"""The Kafka service from the public parts, to extend with steps of your own.

mkdir state
python -m bytewax.recovery state 1
python -m bytewax.run 'flows.kafka_service:build("rcps-ops.toml")' -r state -s 2 -b 0
"""

import signal

import bytewax.operators as op
from bytewax.dataflow import Dataflow

from rcps_ops import load_config
from rcps_ops.dataflow import KafkaIO, calibrate


def build(config_path: str) -> Dataflow:
    config = load_config(config_path)
    kafka = KafkaIO(config)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: kafka.stop())

    flow = Dataflow("rcps_ops")
    events = op.input("events", flow, kafka.events)
    labels = op.input("labels", flow, kafka.labels)
    out = calibrate("calibrate", events, labels, config.models, kafka.host)
    kafka.publish("publish", out)
    op.inspect("show", out.thresholds)
    return flow
