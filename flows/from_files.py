"""Calibrate from JSON Lines files of event and label messages, and print what would be published.

python -m bytewax.run 'flows.from_files:build("events.jsonl", "labels.jsonl")'
"""

import bytewax.operators as op
from bytewax.connectors.files import FileSource
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow

from rcps_ops.dataflow import calibrate


def build(
    events_path: str, labels_path: str, risk: str = "false_positive", target_risk: float = 0.1
) -> Dataflow:
    flow = Dataflow("from_files")
    events = op.input("events", flow, FileSource(events_path))
    labels = op.input("labels", flow, FileSource(labels_path))
    models = {"*": {"risk": risk, "target_risk": target_risk, "policy": "all"}}
    out = calibrate("calibrate", events, labels, models)
    outputs = op.merge("outputs", out.thresholds, out.rejected)
    op.output(
        "print", op.map("as_json", outputs, lambda each: each.model_dump_json()), StdOutSink()
    )
    return flow
