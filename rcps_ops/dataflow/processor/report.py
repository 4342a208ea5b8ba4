"""How a model stands, for status, the metrics and the live page."""

from dataclasses import dataclass

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.feasibility import Feasibility
from rcps_ops.core.progress import Progress
from rcps_ops.core.reporting.summary import Band
from rcps_ops.core.risks.base import Risk
from rcps_ops.messages import ThresholdUpdate
from rcps_ops.messages.record import Change


@dataclass
class Counters:
    """A model version's counts, over all thresholds and generations. The names are stored.

    Times are Unix times, and 0 for never.
    """

    events: int = 0
    requests: int = 0
    labels: int = 0
    given_up: int = 0
    timed_out: int = 0
    late_labels: int = 0
    """Those of `labels` that came after their deadline, and are also among `timed_out`."""
    reviewed_labels: int = 0
    """Free labels of reviewed events. They are not among `labels`."""
    corrections: int = 0
    """Labels that replaced a provisional one. They are not among `labels`."""
    repeated_labels: int = 0
    unawaited_labels: int = 0
    """For events with no request: never asked for, withdrawn, or from before a crash."""
    evicted_labels: int = 0
    """Parked, and pushed out before their event came."""
    first_request_at: float = 0.0
    last_event_at: float = 0.0
    last_label_at: float = 0.0


@dataclass(frozen=True)
class ModelReport:
    """Describes one threshold of one model version. `counters` to `monitoring` are shared."""

    update: ThresholdUpdate
    risk: Risk
    progress: Progress
    feasibility: Feasibility | None
    band: Band | None
    history: Floats | None
    """Rows of `history.COLUMNS`. A segment's threshold has none."""
    counters: Counters
    parked_labels: int
    paused: bool
    """Whether `max_pending` requests are open."""
    monitoring: bool
    """Whether `monitor_budget` has taken over."""
    changes: tuple[Change, ...] = ()
    """This threshold's latest changes with their reasons, the newest last."""
