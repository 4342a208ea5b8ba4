"""Drive a model's processor by hand, with a clock of the test's own."""

import numpy as np

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.state.packing import pack, unpack
from rcps_ops.dataflow.processor.inputs import (
    CheckedEvents,
    EventBatch,
    ReceivedLabel,
    SourceRecord,
)
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.messages import LabelRequest


def answer(event_id, label):
    return ReceivedLabel(str(event_id), label, SourceRecord("labels", 0, 0, None, b"{}"))


class ProcessorDriver:
    """A processor on the paper's simulation, whose checkpoints are durable at once."""

    def __init__(self, limits=None, **settings):
        self.model = ModelConfig(**{"risk": "false_positive", "target_risk": 0.1, **settings})
        self._limits = Limits(**limits or {})
        self.processor = ModelProcessor("m", self.model, self._limits)
        self.rng = np.random.default_rng(0)
        self.now, self.sent, self.turned = 1e9, 0, 0.0

    def stored(self):
        return pack(self.processor.snapshot())

    def restart(self, stored=None):
        self.processor = ModelProcessor(
            "m", self.model, self._limits, unpack(stored or self.stored())
        )

    def send(self, scores, *, timestamp=np.nan, served_threshold=np.nan, segments=None):
        count = len(scores)
        ids = [str(at) for at in range(self.sent, self.sent + count)]
        self.sent += count
        nothing = np.full(count, None)
        batch = EventBatch(
            np.array(scores, float), text_keys(ids), np.array(ids, object), nothing, nothing
        )
        if segments is not None:
            batch = batch._replace(segments=np.array(segments, object))
        batch = batch._replace(
            served_thresholds={None: np.full(count, served_threshold)},
            timestamps=np.full(count, timestamp),
        )
        return self.processor.on_events(CheckedEvents(batch), self.now)

    def work(self, events):
        """Send events and answer their requests. Gives how many there were."""
        first, scores = self.sent, self.rng.random(events)
        truth = self.rng.random(events) < scores * (1 - self.turned)
        ids = [int(each.event_id) for each in self.send(scores) if isinstance(each, LabelRequest)]
        self.processor.on_labels([answer(at, bool(truth[at - first])) for at in ids], self.now)
        self.checkpoint()
        return len(ids)

    def checkpoint(self):
        self.processor.group.on_checkpoint_complete(self.processor.group.on_snapshot())

    @property
    def report(self):
        return self.processor.reports(self.now)[0]
