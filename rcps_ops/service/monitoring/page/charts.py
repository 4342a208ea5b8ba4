"""What the page draws of a threshold's history."""

from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.sampling.rate_limit import LabelRate
from rcps_ops.dataflow.controller.history import COLUMNS
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.service.monitoring.page.cells import is_tracking
from rcps_ops.service.monitoring.page.plot import Layer, plot, sparkline
from rcps_ops.service.wording import exact_percent, measure_name

_LARGEST_THRESHOLD = 1e100  # A grid may end at the largest float, which no axis can span.
_RISK_AXIS_TARGETS = 1.3, 2.5  # The risk axis ends between these multiples of the target.


class HistoryCharts:
    """Draws one threshold's history, up to `now`."""

    def __init__(self, report: ModelReport, rows: Floats, now: float) -> None:
        # An idle model adds no rows, and its last one still holds.
        rows = np.concatenate([rows, rows[-1:]])
        rows[-1, 0] = max(now, rows[0, 0] + 1)
        self._report, self._columns = report, dict(zip(COLUMNS, rows.T, strict=True))
        self._times = np.maximum.accumulate(self._columns["time"])  # The clock may be set back.
        self._is_safe_end = self._columns["threshold"] == report.risk.thresholds[-1]
        self._generation_starts = self._times[1:][np.diff(self._columns["generation"]) > 0].tolist()

    def _threshold_layers(self) -> tuple[list[Layer], tuple[float, float]]:
        """The safe end is shaded and not drawn, as it may lie far from every other threshold."""
        values = np.where(self._is_safe_end, np.nan, self._columns["threshold"])
        values = np.clip(values, -_LARGEST_THRESHOLD, _LARGEST_THRESHOLD)
        low, high = 0.0, 1.0
        if not self._is_safe_end.all():
            low, high = float(np.nanmin(values)), float(np.nanmax(values))
        if high - low <= 1e-9 * abs(high):
            low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        shade = np.where(self._is_safe_end, np.inf, np.nan)
        layers = [
            Layer("served", "series", values, is_stepped=True),
            Layer("at the safe end", "safe-end", shade, -shade, is_stepped=True),
        ]
        return layers, (low, high)

    def threshold_sparkline(self) -> Element:
        return sparkline(self._times, *self._threshold_layers())

    def threshold(self) -> Element:
        layers, extent = self._threshold_layers()
        text = "{:.10g}".format
        return plot("Threshold", self._times, layers, extent, text, self._generation_starts)

    def risk(self) -> Element:
        risk, tracks = self._report.risk, is_tracking(self._report)
        estimate, low, high = (self._columns[name] for name in ("risk", "low", "high"))
        # Early bounds are very wide, and would flatten everything after them.
        least, most = (multiple * risk.target for multiple in _RISK_AXIS_TARGETS)
        top = float(np.clip(np.nanmax([0, *estimate, *high]), least, most))
        top = min(
            float(np.nanmax([top, *estimate[len(estimate) // 10 :], high[-1] if tracks else 0])), 1
        )
        layers = [
            Layer("estimate", "series", risk.stated(estimate)),
            Layer("target", "limit", np.full(len(estimate), risk.stated_target)),
        ]
        if tracks:
            layers.append(Layer("bound", "bound", risk.stated(high)))
            layers.append(Layer("", "band", risk.stated(estimate), risk.stated(high)))
        else:
            layers.append(Layer("95% interval", "band", risk.stated(low), risk.stated(high)))
        bottom, top = sorted([risk.stated(0.0), risk.stated(top)])
        title, starts = risk_title(self._report), self._generation_starts
        return plot(title, self._times, layers, (bottom, top), exact_percent, starts)

    def labels(self, budget: float | LabelRate) -> Element:
        """Both lines count from the start of the history."""
        events, requests = (self._columns[name] for name in ("events", "requests"))
        if isinstance(budget, LabelRate):
            allowed = budget.per_second * (self._times - self._times[0])
        else:
            allowed = budget * (events - events[0])
        spent = requests - requests[0]
        layers = [Layer("budget", "limit", allowed), Layer("requested", "series", spent)]
        extent = 0, max(allowed.max(), spent.max(), 5)
        return plot("Labels in this period", self._times, layers, extent, "{:,.0f}".format)


def risk_title(report: ModelReport) -> str:
    name = measure_name(report.risk)
    scope = "served so far" if is_tracking(report) else "at this threshold"
    return f"{name[:1].upper()}{name[1:]} {scope}"


def charts_of(report: ModelReport, now: float) -> HistoryCharts | None:
    rows = report.history
    return None if rows is None or not len(rows) else HistoryCharts(report, rows, now)
