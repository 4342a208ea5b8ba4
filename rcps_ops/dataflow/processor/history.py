"""A threshold's past, at a bounded number of points, for the live page."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.progress import Progress
from rcps_ops.dataflow.processor.report import Counters
from rcps_ops.messages import ThresholdUpdate

COLUMNS = ("time", "threshold", "risk", "low", "high", "events", "requests", "generation", "held")
"""`risk` is the served risk in track, and the served threshold's estimated risk in certify. `high`
is tracking's settled bound, or with `low` the estimate's interval. NaN stands for the unknown.
`held` is 1 while a pin or a limit suspends the guarantee."""

_MOST_POINTS = 192
_LONGEST_SPAN = 30 * 86_400.0
_EVEN_SPAN = 600.0  # seconds; within it, points are spaced about evenly


class History:
    """Points that lie further apart the older they are, so that every period has some."""

    def __init__(self, rows: Floats | None = None) -> None:
        rows = np.empty((0, 0)) if rows is None else rows
        # An older state has fewer columns.
        self.rows: Floats = np.pad(rows, [(0, 0), (0, len(COLUMNS) - rows.shape[1])])

    def add(
        self, now: float, update: ThresholdUpdate, progress: Progress, counters: Counters
    ) -> Floats:
        """Gives all the rows, as an array that is never changed afterwards."""
        risk = progress.estimated_risk
        low, high = progress.estimated_risk_interval or (None, None)
        if update.status == "tracking":
            risk = progress.served_risk
            low = None
            high = progress.settled_risk_bound
        counts = counters.events, counters.requests, update.generation
        is_held = progress.held_by is not None
        point = np.array([[now, update.threshold, risk, low, high, *counts, is_held]], np.float64)
        rows = np.concatenate([self.rows[self.rows[:, 0] > now - _LONGEST_SPAN], point])
        if len(rows) > _MOST_POINTS:
            rows = np.delete(rows, _most_crowded(rows), axis=0)
        self.rows = rows
        return rows


def _most_crowded(rows: Floats) -> int:
    times = rows[:, 0]
    gaps = np.full(len(rows), np.inf)
    gaps[1:-1] = (times[2:] - times[:-2]) / (abs(times[-1] - times[1:-1]) + _EVEN_SPAN)
    start = _promise_row(rows)
    gaps[max(start - 1, 0) : start + 1] = np.inf  # These two date the present promise.
    return int(gaps.argmin())


def _promise_row(rows: Floats) -> int:
    """The first row since the last hold or the last generation, or 0 if there was neither."""
    generations = rows[:, COLUMNS.index("generation")]
    is_earlier = (rows[:, COLUMNS.index("held")] > 0) | (generations != generations[-1])
    return int(np.flatnonzero(is_earlier).max(initial=-1)) + 1


def promise_start(rows: Floats) -> float | None:
    """When the last hold or the last generation ended, if the rows reach back to that."""
    row = _promise_row(rows)
    return float(rows[row, 0]) if 0 < row < len(rows) else None
