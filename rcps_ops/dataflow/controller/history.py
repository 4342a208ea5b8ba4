"""A threshold's past, at a bounded number of points, for the live page."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.progress import Progress
from rcps_ops.dataflow.controller.report import Counters
from rcps_ops.messages import ThresholdUpdate

COLUMNS = ("time", "threshold", "risk", "low", "high", "events", "requests", "generation")
"""`risk` is the served risk in track, and the served threshold's estimated risk in certify. `high`
is tracking's settled bound, or with `low` the estimate's interval. NaN stands for the unknown."""

_MOST_POINTS = 128
_LONGEST_SPAN = 30 * 86_400.0


class History:
    """Points that grow further apart as the history grows, and always the latest one."""

    def __init__(self, rows: Floats | None = None) -> None:
        self.rows = np.empty((0, len(COLUMNS))) if rows is None else rows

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
        point = np.array([[now, update.threshold, risk, low, high, *counts]], np.float64)
        rows = self.rows[self.rows[:, 0] > now - _LONGEST_SPAN]
        if len(rows) > 1 and rows[-1, 0] - rows[-2, 0] < (now - rows[0, 0]) / _MOST_POINTS:
            rows = rows[:-1]
        if len(rows) >= _MOST_POINTS:
            crowded = int(np.argmin(rows[2:, 0] - rows[:-2, 0])) + 1
            rows = np.delete(rows, crowded, axis=0)
        self.rows = np.concatenate([rows, point])
        return self.rows
