"""What the operator needs to know of the place where it runs."""

from dataclasses import dataclass, field

from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import ThresholdUpdate


@dataclass(frozen=True)
class OperatorContext:
    limits: Limits = field(default_factory=Limits)
    codec: Codec = field(default_factory=lambda: Codec(Limits()))
    published: dict[str, ThresholdUpdate] = field(default_factory=dict)
    """The last message for each key on the thresholds topic, at start."""
    state_is_new: bool = False
    state_created_at: float = 0.0
    """Thresholds published before this Unix time came from a state that has been lost."""
    reads_kafka: bool = False
    """If so, the labels source says when deadlines pass, and the end of input is only a stop."""
    reports: dict[str, ModelReport] = field(default_factory=dict)
    """The models of this process, as of their last checkpoint."""
    active_keys: set[str] = field(default_factory=set)
    """Those of the latest batch of events."""
