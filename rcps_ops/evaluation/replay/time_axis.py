"""The horizontal axis of plots over a file's rows: dates, the file's own times, or row counts."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.evaluation.datasets import Dataset
from rcps_ops.evaluation.replay.chart import Axis, linear_axis

_MOST_TICKS = 7
_TICK_STEPS = (  # a unit of numpy's, its multiples, and the format of a tick
    ("s", (1, 5, 15, 30), "%H:%M:%S"),
    ("m", (1, 2, 5, 15, 30), "%H:%M"),
    ("h", (1, 2, 3, 6), "%H:%M"),
    ("D", (1, 2, 4, 7, 14), "%d %b"),
    ("M", (1, 2, 3, 6), "%b %Y"),
    ("Y", (1, 2, 5, 10, 100, 2000), "%Y"),
)
_UNIX_SECONDS = 1e9, 4e9  # the years 2001 to 2096
_LARGEST_STEP_BACK = 0.02  # of the whole span; a plot cannot show less disorder than this


@dataclass(frozen=True)
class TimeAxis:
    """An axis, with the position of each row along it."""

    title: str
    axis: Axis
    times: Floats | None = None

    def positions(self, rows: Ints) -> Floats:
        if self.times is None:
            return rows.astype(np.float64)
        return self.times[np.minimum(rows, len(self.times) - 1)]


def goes_back(times: Floats) -> bool:
    """Whether the rows are plainly not in the order of their times."""
    step_back = (np.maximum.accumulate(times) - times).max()
    return bool(step_back > _LARGEST_STEP_BACK * np.ptp(times))


def row_axis(rows: int) -> TimeAxis:
    return TimeAxis("events", linear_axis(0, max(rows, 6)))


def time_axis(data: Dataset, rows: int) -> TimeAxis:
    """For the first `rows` rows. Times that do not rise cannot be an axis."""
    if data.times is None or not np.ptp(times := data.times[:rows]) or goes_back(times):
        return row_axis(rows)
    times = np.maximum.accumulate(times)
    if data.times_are_dates:
        return TimeAxis("time (UTC)", _date_axis(times[0], times[-1]), times)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= times[0] / per_second <= times[-1] / per_second < _UNIX_SECONDS[1]:
            times = times / per_second
            return TimeAxis("time (UTC)", _date_axis(times[0], times[-1]), times)
    return TimeAxis("time", linear_axis(times[0], times[-1]), times)


def _date_axis(start: float, end: float) -> Axis:
    moments = np.floor([start, end]).astype(np.int64).astype("M8[s]")
    unit, step, form = next(
        (unit, step, form)
        for unit, steps, form in _TICK_STEPS
        for step in steps
        if np.ptp(moments.astype(f"M8[{unit}]").astype(np.int64)) < _MOST_TICKS * step
    )
    first, last = moments.astype(f"M8[{unit}]").astype(np.int64)
    dates = np.arange(first, last + 1, step).astype(f"M8[{unit}]")
    ticks = dates.astype("M8[s]").astype(np.float64).tolist()
    return Axis(ticks, lambda tick: datetime.fromtimestamp(tick, UTC).strftime(form), end=end)
