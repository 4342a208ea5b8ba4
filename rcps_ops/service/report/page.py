"""A report as one HTML page that needs no script, font or network."""

from importlib.resources import files
from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops import __version__
from rcps_ops._util.text import counted
from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.messages.record import Change, Measure
from rcps_ops.presentation import chart
from rcps_ops.presentation.axes import date_axis, linear_axis
from rcps_ops.presentation.markup import Child, html_document, table, tag, user_text
from rcps_ops.presentation.wording import (
    exact_percent,
    limit_text,
    measure_name,
    move_text,
    percent,
    stated_percent,
    threshold_text,
    time_text,
)
from rcps_ops.service.report import text
from rcps_ops.service.report.figures import PeriodRisk, Section

_MOST_CHANGES_SHOWN = 12
_STYLE = """
article + article { margin-top: 56px; padding-top: 24px; border-top: 1px solid var(--line); }
figure { --accent: light-dark(#0072b2, #56b4e9); }
.changes th, .changes td { text-align: left; vertical-align: top; font-weight: 400; }
.changes td:last-child { min-width: 28ch; white-space: normal; }
dd { font-size: 21px; }
summary { margin: 12px 0; cursor: pointer; }
"""


def _tiles(section: Section, served: PeriodRisk) -> Element:
    measure = section.measure
    figures = {
        f"{measure_name(measure)}, estimated": stated_percent(measure, served.risk),
        f"{exact_percent(measure.confidence)} interval": text.proven_interval_text(measure, served),
        "target": limit_text(measure),
    }
    if served.flagged_share is not None:
        figures["flagged"] = percent(served.flagged_share)
    figures["paid labels"] = f"{section.paid_labels:,}"
    return tag(
        "dl", *(tag("div", tag("dt", name), tag("dd", each)) for name, each in figures.items())
    )


def _stated(measure: Measure, risk: float | None) -> float:
    if risk is None:
        return np.nan
    return risk if measure.at_least is None else 1 - risk


def _step_charts(measure: Measure, steps: list[PeriodRisk]) -> list[Element]:
    times = np.array([(step.start, step.end) for step in steps]).ravel()
    across = date_axis(times[0], times[-1])
    estimates = np.repeat([_stated(measure, step.risk) for step in steps], 2)
    low, high = np.repeat([text.stated_interval(measure, step) for step in steps], 2, axis=0).T
    target = _stated(measure, measure.target)
    layers = [
        chart.Layer("estimate", "series", times, estimates),
        chart.level("target", target, across),
        chart.Layer("interval for each step", "band", times, low, high),
    ]
    up = linear_axis(min(low.min(), target), max(high.max(), target), percent)
    title = f"{measure_name(measure).capitalize()} served"
    charts = [chart.chart(title, across, up, layers, "No final labels yet")]
    if measure.flagged_side is not None:
        shares = np.repeat(np.array([step.flagged_share for step in steps], np.float64), 2)
        layers = [chart.Layer("", "series", times, shares)]
        up = linear_axis(0, shares.max(), percent)
        charts.append(chart.chart("Share flagged", across, up, layers))
    return charts


def _threshold_chart(section: Section, served: PeriodRisk) -> list[Element]:
    points = [(each.time, each.threshold) for each in section.changes]
    if section.threshold_before is not None:
        start = min([served.start, *(each.time for each in section.changes)])
        points.insert(0, (start, section.threshold_before))
    if not points:
        return []
    last_time, last_threshold = points[-1]
    points.append((max(served.end, last_time), last_threshold))
    times, values = np.array(points).T
    values[np.abs(values) >= ENDLESS**0.5] = np.nan
    if np.isnan(values).all():
        return []
    up = linear_axis(np.nanmin(values), np.nanmax(values))
    layers = [chart.Layer("", "series", times, values, is_stepped=True)]
    return [chart.chart("Threshold published", date_axis(times[0], times[-1]), up, layers)]


def _change_table(changes: list[Change]) -> Element:
    rows: list[list[Child]] = [
        [time_text(each.time), move_text(each.previous, each.threshold), user_text(each.reason)]
        for each in changes
    ]
    return tag("div.changes", table(("time", "threshold", "reason"), rows))


def _changes(section: Section) -> list[Element]:
    """Tracking makes many small moves, which must not bury a pin or a retreat to the safe end."""
    changes = section.changes
    if not changes:
        if section.threshold_before is None:
            return []
        return [tag("p", f"The threshold stayed at {threshold_text(section.threshold_before)}.")]
    heading = tag("h2", f"{counted(len(changes), 'change')} of threshold")
    if len(changes) <= _MOST_CHANGES_SHOWN:
        return [heading, _change_table(changes)]
    major = [
        change
        for before, change in zip([None, *changes], changes, strict=False)
        if before is None or change.held_by == "pin" or _kind(before) != _kind(change)
    ]
    note = "These changes began or ended a generation, a pin, a limit or a time at the safe end."
    everything = tag("details", tag("summary", "All changes"), _change_table(changes))
    return [heading, tag("p.soft", note), _change_table(major), everything]


def _kind(change: Change) -> tuple[object, ...]:
    return change.generation, change.status, change.held_by, change.is_safe_end


def _article(section: Section, end: float) -> Element:
    served = section.served
    charts = []
    if served:
        charts = _step_charts(section.measure, section.steps) + _threshold_chart(section, served)
    return tag(
        "article",
        tag("h1", user_text(text.subject(section)), ": ", text.headline(section)),
        _tiles(section, served) if served else None,
        tag("ul", *(tag("li", finding) for finding in text.findings(section, end))),
        tag("div.charts", *charts),
        *_changes(section),
    )


def render(sections: list[Section], start: float, end: float) -> str:
    title = f"Report for {text.dates_text(start, end)}"
    main = tag(
        "main",
        tag("p.soft", title),
        *(_article(section, end) for section in sections),
        None if sections else tag("h1", "The record has no events in this period."),
        tag("p.soft", f"rcps-ops {__version__}"),
    )
    shared = (files("rcps_ops.presentation") / "report.css").read_text("utf-8")
    return html_document(title, shared + chart.STYLE + _STYLE, main)
