"""Reports from real processors, and the routes that serve them."""

import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from rcps_ops.config import Config
from rcps_ops.dataflow.decode.columns import segment_column, to_batch
from rcps_ops.dataflow.processor.inputs import CheckedEvents
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.messages import LabelRequest
from rcps_ops.messages.decoding import Event
from rcps_ops.service.monitoring.server import serve_monitoring
from tests.support.processors import answer

FLAGS = {"risk": "false_positive", "target_risk": 0.1, "budget": 0.2}


def config_of(models, **monitoring):
    return Config(kafka={"bootstrap.servers": "unused"}, models=models, monitoring=monitoring)


def simulate(key, settings, batches=12, *, segments=(None,), answers=True, drift_at=None):
    """A model's reports after so many batches, one a minute, of which the last came just now."""
    config, rng = config_of({"*": settings}), np.random.default_rng(0)
    processor = ModelProcessor(key, config.models["*"], config.limits)
    start, size = time.time() - 60 * (batches - 1), 400
    for batch in range(batches):
        now, first, scores = start + 60 * batch, size * batch, rng.random(size)
        has_drifted = drift_at is not None and batch >= drift_at
        truths = rng.random(size) < (0.4 * scores if has_drifted else scores)
        events = [
            Event("m", at, score=score, segment=segments[at % len(segments)])
            for at, score in enumerate(scores.tolist(), first)
        ]
        columns = to_batch(events, [("score",)] * size)._replace(segments=segment_column(events))
        outputs = processor.on_events(CheckedEvents(columns), now)
        requests = [getattr(each, "request", each) for each in outputs]
        ids = [int(each.event_id) for each in requests if isinstance(each, LabelRequest)]
        if answers:
            processor.on_labels([answer(at, bool(truths[at - first])) for at in ids], now)
        processor.group.on_checkpoint_complete(processor.group.on_snapshot())
        processor.emit_thresholds(now)
        reports = processor.reports(now)
    return {each.update.key: each for each in reports}


@contextmanager
def serving(models, reports, port):
    """The routes of a healthy process that holds these reports. Gives the page's address."""
    config = config_of(models, port=port)
    source_state = SimpleNamespace(
        config=config,
        poller=SimpleNamespace(reachable=True),
        checkpoint_at=time.time() + 3600,
        stopping=threading.Event(),
    )
    kafka = SimpleNamespace(host=SimpleNamespace(reports=reports), source_state=source_state)
    with serve_monitoring(config, kafka, {}, 0):
        yield f"http://127.0.0.1:{port}/"
