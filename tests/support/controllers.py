"""Drive a model's controller by hand, with a clock of the test's own."""

import numpy as np

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.controller.inputs import CheckedEvents, ReceivedLabel, SourceRecord
from rcps_ops.dataflow.controller.model_controller import ModelController
from rcps_ops.dataflow.decode.columns import to_batch
from rcps_ops.dataflow.state.snapshots import pack, unpack
from rcps_ops.messages import LabelRequest
from rcps_ops.messages.decoding import Event


def answer(event_id, label):
    return ReceivedLabel(str(event_id), label, SourceRecord("labels", 0, 0, None, b"{}"))


class ControllerDriver:
    """A controller on the paper's simulation, whose checkpoints are durable at once."""

    def __init__(self, limits=None, **settings):
        self._model = ModelConfig(**{"risk": "false_positive", "target_risk": 0.1, **settings})
        self._limits = Limits(**limits or {})
        self.controller = ModelController("m", self._model, self._limits)
        self.rng = np.random.default_rng(0)
        self.now, self.sent, self.turned = 1e9, 0, 0.0

    def restart(self):
        self.controller = ModelController(
            "m", self._model, self._limits, unpack(pack(self.controller.snapshot()))
        )

    def send(self, scores):
        events = [Event("m", at, score=float(score)) for at, score in enumerate(scores, self.sent)]
        self.sent += len(events)
        arrival = CheckedEvents(to_batch(events, [("score",)] * len(events)))
        return self.controller.on_events(arrival, self.now)

    def work(self, events):
        """Send events and answer their requests. Gives how many there were."""
        first, scores = self.sent, self.rng.random(events)
        truth = self.rng.random(events) < scores * (1 - self.turned)
        ids = [int(each.event_id) for each in self.send(scores) if isinstance(each, LabelRequest)]
        self.controller.on_labels([answer(at, bool(truth[at - first])) for at in ids], self.now)
        self.checkpoint()
        return len(ids)

    def checkpoint(self):
        self.controller.group.on_checkpoint_complete(self.controller.group.on_snapshot())

    @property
    def report(self):
        return self.controller.reports(self.now)[0]
