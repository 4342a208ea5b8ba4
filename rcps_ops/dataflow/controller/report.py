"""How a model stands, for status and metrics."""

from dataclasses import dataclass

from rcps_ops.core.calibrator import Progress
from rcps_ops.core.diagnostics.feasibility import Feasibility
from rcps_ops.messages import ThresholdUpdate


@dataclass
class Counters:
    """A desk's own counts, over all generations. Times are Unix times, 0 for never."""

    events: int = 0
    requests: int = 0
    labels: int = 0
    given_up: int = 0
    timed_out: int = 0
    repeated_labels: int = 0
    unawaited_labels: int = 0
    """For events with no open request: too late, never asked for, or orphaned by a replay."""
    evicted_labels: int = 0
    """Parked, and pushed out before their event came."""
    first_request_at: float = 0.0
    last_event_at: float = 0.0
    last_label_at: float = 0.0


@dataclass(frozen=True)
class ModelReport:
    update: ThresholdUpdate
    progress: Progress
    feasibility: Feasibility | None
    counters: Counters
    parked_labels: int
    paused: bool
    """Whether `max_pending` requests are open."""
    monitoring: bool
    """Whether `monitor_budget` has taken over."""
