"""The page of one model version."""

from xml.etree.ElementTree import Element

from rcps_ops._util.text import counted, printable
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.presentation.markup import Child, link, table, tag, tile, user_text
from rcps_ops.presentation.served import describe_before_alarm, describe_gaps, served_part
from rcps_ops.presentation.wording import (
    duration_text,
    measure_name,
    move_text,
    percent,
    rule_text,
    target_text,
    threshold_text,
    time_text,
)
from rcps_ops.service.monitoring.diagnosis import describe_promise_start, has_fault
from rcps_ops.service.monitoring.page import cells
from rcps_ops.service.monitoring.page.charts import charts_of
from rcps_ops.service.monitoring.page.views import ModelView, ThresholdView
from rcps_ops.service.monitoring.shown import ShownReport

_SEGMENT_HEADINGS = ("Segment", "Status", "Threshold", "Result", "Events", "Labels", "Why")
_CHANGE_HEADINGS = ("Latest changes", "Threshold", "Reason")
_PERIODS = {"hour": 3600, "day": 86_400, "week": 7 * 86_400, "month": 30 * 86_400}


def _page(key: str, *content: Child) -> list[Element]:
    heading = tag("h1", link("Models"), tag("span.muted", " / "), user_text(key))
    return [heading, tag("div.stack", *content, data_live="content")]


def unknown_model(key: str) -> list[Element]:
    text = (
        "This process has no such model. A model appears after its first event, "
        "and in a cluster only on the page of the process that holds it."
    )
    return _page(key, tag("p.card.empty", text))


def model_page(model: ModelView, period: str, now: float) -> list[Element]:
    """`period` names how far back the charts reach. Any other text gives the longest period."""
    period = period if period in _PERIODS else "month"
    sections = (_section(model, view, period, now) for view in model.overall)
    return _page(model.key, _counts(model, now), _band(model), *sections)


def _counts(model: ModelView, now: float) -> Element:
    counters = model.counters
    report = model.thresholds[0].report
    facts = [f"{model.config.mode.capitalize()} mode", counted(counters.events, "event")]
    if counters.events:
        facts.append(f"last event {duration_text(now - counters.last_event_at)} ago")
    counts = {
        "paid labels": counters.labels,
        "free labels from reviews": counters.reviewed_labels,
        "corrections": counters.corrections,
        "contradicted labels": report.progress.contradictions,
        "timed out": counters.timed_out,
        "given up": counters.given_up,
        "events skipped, which no guarantee covers": report.progress.skipped,
    }
    facts += [f"{number:,} {what}" for what, number in counts.items() if number]
    if report.is_weighted:
        facts.append("risks and shares count by weight")
    if report.progress.cut_weight_share is not None:
        facts.append(f"max_weight cuts off {percent(report.progress.cut_weight_share)} of it")
    return tag("p.muted", " · ".join(facts))


def _band(model: ModelView) -> Element | None:
    band = next((each.report.band for each in model.overall if each.report.band), None)
    if band is None or band.review_share is None:
        return None
    approve, block = (name or "the model's own threshold" for name in (band.approve, band.block))
    whole = "recent events lie" if model.config.max_weight is None else "the recent weight lies"
    text = f"{percent(band.review_share)} of {whole} between {approve} and {block}."
    if band.common_threshold is not None:
        common = rule_text(model.config.all_thresholds[band.block].risk.rule, band.common_threshold)
        text += f" The two have crossed, so {common} meets both targets."
    return tag("p.card", text)


def _section(model: ModelView, view: ThresholdView, period: str, now: float) -> Element:
    report = view.report
    segments = model.segments_of(view)
    target = target_text(report.target)
    name = report.update.name
    heading = tag("h2", f"{name}: {target}" if name else f"Target: {target}")
    generation = tag("span.muted", f"generation {report.update.generation}")
    figures = []
    charts = charts_of(report, now, _PERIODS[period])
    if charts:
        figures.append(charts.threshold())
        if not report.has_biased_exclusion:
            figures.append(charts.risk())
        # The thresholds share their labels, so only the first one shows them.
        if view is model.overall[0]:
            figures.append(charts.labels(_budget(model, is_monitoring=False)))
    return tag(
        "section.stack",
        tag("div.row", heading, cells.status_pill(view), generation),
        _why(view),
        _tiles(model, report),
        _period_choice(model, period) if charts else None,
        tag("div.charts", *figures),
        _changes(report),
        table(_SEGMENT_HEADINGS, map(_segment_row, segments)) if segments else None,
    )


def _period_choice(model: ModelView, chosen: str) -> Element:
    choices = (
        tag("strong", name, aria_current="true")
        if name == chosen
        else link(name, model=model.key, period=name)
        for name in _PERIODS
    )
    return tag("div.row.periods", tag("span.muted", "Charts of the last"), *choices)


def _changes(report: ShownReport) -> Element | None:
    rows: list[list[Child]] = [
        [time_text(each.time), move_text(each.previous, each.threshold), printable(each.reason)]
        for each in reversed(report.changes)
    ]
    return tag("div.changes", table(_CHANGE_HEADINGS, rows)) if rows else None


def _budget(model: ModelView, *, is_monitoring: bool) -> float | LabelRate:
    budget = model.config.budget
    if is_monitoring and model.config.monitor_budget:
        budget = model.config.monitor_budget
    return model.config.settings().effective_budget(budget)


def _why(view: ThresholdView) -> Element:
    report = view.report
    reasons = [tag("p", cells.reason_text(why), f". {why.detail}") for why in view.diagnoses]
    if report.update.status == "drifted":
        alarm = ". The risk was above the target, so calibration has started afresh."
        reasons.insert(0, tag("p", tag("strong.bad", "Drift alarm"), alarm))
    notes = [" ".join(describe_gaps(served_part(report.progress)))]
    if report.progress.before_alarm:
        confidence = report.update.confidence
        notes.append(describe_before_alarm(report.target, report.progress.before_alarm, confidence))
    notes.append(cells.guarantee_text(report) or "")
    notes.append(describe_promise_start(report) or "")
    tone = "warn" if view.needs_attention else "good"
    if has_fault(view.diagnoses):
        tone = "bad"
    return tag(f"div.card.why.{tone}", *reasons, *(tag("p.muted", note) for note in notes if note))


def _tiles(model: ModelView, report: ShownReport) -> Element:
    progress = report.progress
    measure = measure_name(report.target).capitalize()
    notes = "".join(f", {note}" for note in cells.threshold_notes(report))
    rule = tag("code", report.update.rule)
    tiles = [
        tile(f"{measure} served", *cells.settled_text(report)),
        tile("Threshold", threshold_text(report.update.threshold), rule, notes),
    ]
    if progress.allowance_used is None:
        tiles.append(tile(f"{measure} at this threshold", *cells.estimate_text(report)))
    if not report.is_tracking:
        tiles.append(tile("Drift alarms", f"{progress.drift_alarms:,}", "over all generations"))
    elif progress.allowance_used is not None:
        used = f"{progress.allowance_used:.0%}"
        tiles.append(tile("Allowance used", used, "at 100%, the safe end is served"))
    budget = _budget(model, is_monitoring=report.monitoring)
    spending = f"budget: {cells.budget_text(budget)}; {progress.pending:,} pending"
    if progress.provisional:
        spending += f"; {counted(progress.provisional, 'label')} still provisional"
    tiles.append(tile("Labels requested", f"{model.counters.requests:,}", spending))
    return tag("dl.tiles", *tiles)


def _segment_row(view: ThresholdView) -> list[Child]:
    report = view.report
    segment = report.update.segment or ""
    return [
        # Only quotes can show a space at either end.
        user_text(segment if segment == segment.strip() else repr(segment)),
        cells.status_pill(view),
        cells.threshold_cell(report),
        cells.risk_cell(report),
        f"{report.progress.events:,}",
        f"{report.progress.labels:,}",
        cells.why_cell(view),
    ]
