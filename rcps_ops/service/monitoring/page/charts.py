"""What the page draws of a threshold's history."""

from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.dataflow.processor.history import COLUMNS
from rcps_ops.presentation.axes import Axis, date_axis, linear_axis
from rcps_ops.presentation.chart import Layer, chart, level, sparkline
from rcps_ops.presentation.wording import exact_percent, measure_name
from rcps_ops.service.monitoring.shown import ShownReport

_LARGEST_THRESHOLD = 1e100  # A grid may end at the largest float, which no axis can span.
_RISK_AXIS_TARGETS = 1.3, 2.5  # The risk axis ends between these multiples of the target.


class HistoryCharts:
    """Draws one threshold's history, up to `now`."""

    def __init__(self, report: ShownReport, rows: Floats, now: float) -> None:
        # An idle model adds no rows, and its last one still holds.
        rows = np.concatenate([rows, rows[-1:]])
        rows[-1, 0] = max(now, rows[0, 0] + 1)
        self._report = report
        self._columns = dict(zip(COLUMNS, rows.T, strict=True))
        self._times = np.maximum.accumulate(self._columns["time"])  # The clock may be set back.
        self._is_safe_end = self._columns["threshold"] == report.risk.thresholds[-1]
        self._across = date_axis(self._times[0], self._times[-1])
        starts = self._times[1:][np.diff(self._columns["generation"]) > 0]
        self._generations = Layer("new generation", "alarm", starts)

    def _threshold_layers(self) -> tuple[list[Layer], tuple[float, float]]:
        """The safe end is shaded and not drawn, as it may lie far from every other threshold."""
        values = self._columns["threshold"]
        is_drawn = ~self._is_safe_end & (abs(values) < _LARGEST_THRESHOLD)
        values = np.where(is_drawn, values, np.nan)
        low = 0.0
        high = 1.0
        if is_drawn.any():
            low = float(np.nanmin(values))
            high = float(np.nanmax(values))
        if high - low <= 1e-9 * abs(high):
            low = low - (abs(low) / 10 or 1)
            high = high + (abs(high) / 10 or 1)
        shade = np.where(self._is_safe_end, np.inf, np.nan)
        held = np.where(self._columns["held"] > 0, np.inf, np.nan)
        layers = [
            Layer("served", "series", self._times, values, is_stepped=True),
            Layer("pinned or limited", "band.held", self._times, held, -held, is_stepped=True),
            Layer("at the safe end", "safe-end", self._times, shade, -shade, is_stepped=True),
        ]
        return layers, (low, high)

    def threshold_sparkline(self) -> Element:
        layers, extent = self._threshold_layers()
        return sparkline(self._across, Axis(*extent), layers)

    def threshold(self) -> Element:
        layers, extent = self._threshold_layers()
        return chart("Threshold", self._across, linear_axis(*extent), [*layers, self._generations])

    def risk(self) -> Element:
        risk = self._report.risk
        tracks = self._report.is_tracking
        estimate, low, high = (self._columns[name] for name in ("risk", "low", "high"))
        # Early bounds are very wide, and would flatten everything after them.
        least, most = (multiple * risk.target for multiple in _RISK_AXIS_TARGETS)
        top = float(np.clip(np.nanmax([0, *estimate, *high]), least, most))
        # It still shows every estimate after the first tenth, and tracking's latest bound.
        later_estimates = estimate[len(estimate) // 10 :]
        latest_bound = high[-1] if tracks else 0
        top = min(float(np.nanmax([top, *later_estimates, latest_bound])), 1)
        layers = [
            Layer("estimate", "series", self._times, risk.stated(estimate)),
            level("target", risk.stated_target, self._across),
        ]
        if tracks:
            layers.append(Layer("settled bound", "bound", self._times, risk.stated(high)))
            layers.append(Layer("", "band", self._times, risk.stated(estimate), risk.stated(high)))
        else:
            layers.append(
                Layer("95% interval", "band", self._times, risk.stated(low), risk.stated(high))
            )
        bottom, top = sorted([risk.stated(0.0), risk.stated(top)])
        up = linear_axis(bottom, top, exact_percent)
        return chart(_risk_title(self._report), self._across, up, [*layers, self._generations])

    def labels(self, budget: float | LabelRate) -> Element:
        """Both lines count from the start of the history."""
        events, requests = (self._columns[name] for name in ("events", "requests"))
        if isinstance(budget, LabelRate):
            allowed = budget.per_second * (self._times - self._times[0])
        else:
            allowed = budget * (events - events[0])
        spent = requests - requests[0]
        layers = [
            Layer("budget", "limit", self._times, allowed),
            Layer("requested", "series", self._times, spent),
        ]
        up = linear_axis(0, max(allowed.max(), spent.max(), 5))
        return chart("Labels in this period", self._across, up, layers)


def _risk_title(report: ShownReport) -> str:
    name = measure_name(report.target)
    scope = "served so far" if report.is_tracking else "at this threshold"
    return f"{name[:1].upper()}{name[1:]} {scope}"


def charts_of(report: ShownReport, now: float, period: float = np.inf) -> HistoryCharts | None:
    """For the last `period` seconds, or as many of them as the history has."""
    rows = report.history
    if rows is None or not len(rows):
        return None
    return HistoryCharts(report, _since(rows, now - period), now)


def _since(rows: Floats, start: float) -> Floats:
    """The rows after `start`, led by one for that moment."""
    times = np.maximum.accumulate(rows[:, 0])
    before = int(times.searchsorted(start, "right")) - 1
    if before < 0:
        return rows
    first = rows[before].copy()
    first[0] = start
    for column in map(COLUMNS.index, ("events", "requests")):
        first[column] = np.interp(start, times, rows[:, column])
    return np.vstack([first, rows[before + 1 :]])
