"""A report's figures as text and as table cells."""

from xml.etree.ElementTree import Element

from rcps_ops._util.text import counted
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.presentation.allowance import describe_limit
from rcps_ops.presentation.holds import flagged_text, share_flagged
from rcps_ops.presentation.markup import tag
from rcps_ops.presentation.served import bound_text, reach_text, served_part
from rcps_ops.presentation.wording import (
    exact_percent,
    interval_text,
    stated_percent,
    target_text,
    threshold_text,
    words,
)
from rcps_ops.service.monitoring.diagnosis import FAULTS, Diagnosis, has_fault
from rcps_ops.service.monitoring.page.views import ThresholdView
from rcps_ops.service.monitoring.shown import HELD_WORDS, ShownReport

_TONES = {"warming_up": "warn", "certified": "good", "drifted": "bad", "tracking": "info"}
_BIASED = "not shown, as the answers are biased"


def estimate_text(report: ShownReport) -> tuple[str, str]:
    """The estimate for the threshold served now, and its interval."""
    estimate = report.progress.estimated_risk
    interval = report.progress.estimated_risk_interval
    if estimate is None or interval is None:
        return "–", _BIASED if report.has_biased_exclusion else "no estimate yet"
    detail = f"likely {interval_text(report.risk, interval)}" if interval[1] else "estimate"
    return stated_percent(report.risk, estimate), detail


def settled_text(report: ShownReport) -> tuple[str, str]:
    """The settled bound, and how far it reaches beside what is not covered."""
    if report.has_biased_exclusion:
        return "–", _BIASED
    if report.progress.is_in_doubt:
        return "in doubt", "as final labels have been contradicted"
    served = served_part(report.progress)
    details = []
    if served.settled_events:
        details.append(f"over {reach_text(served)}")
    if served.served_risk is not None:
        details.append(f"estimate {stated_percent(report.risk, served.served_risk)}")
    if served.uncovered_events:
        details.append(f"{counted(sum(served.uncovered_events.values()), 'event')} not covered")
    return bound_text(report.risk, served.settled_risk_bound), "; ".join(details)


def threshold_notes(report: ShownReport) -> list[str]:
    notes = ["safe end"] if report.serves_safe_end else []
    share = report.progress.flagged_share
    if share is not None:
        of_weight = share_flagged(report.risk.rule, report.progress.safe_side_share)
        notes.append(flagged_text(share, of_weight, is_weighted=report.is_weighted))
    return notes


def threshold_cell(report: ShownReport) -> Element:
    note = tag("small", ", ".join(threshold_notes(report)))
    return tag("div", threshold_text(report.update.threshold), note)


def risk_cell(report: ShownReport) -> Element:
    """What the mode promises: the risk served in track, and the threshold's risk in certify."""
    is_served = report.is_tracking and not report.progress.held_by
    figure, detail = settled_text(report) if is_served else estimate_text(report)
    return tag("div.figure", figure, tag("small", detail))


def status_pill(view: ThresholdView) -> Element:
    report = view.report
    if has_fault(view.diagnoses):
        return tag("span.pill.bad", "fault")
    if report.progress.held_by:
        return tag("span.pill.warn", HELD_WORDS[report.progress.held_by])
    update = report.update
    text = words(update.status) + (", on its fallback" if update.fallback else "")
    return tag(f"span.pill.{_TONES[update.status]}", text)


def reason_text(diagnosis: Diagnosis) -> Element:
    text = words(diagnosis.reason).capitalize()
    if diagnosis.reason in FAULTS:
        return tag("strong.bad", text)
    return tag("strong.warn" if diagnosis.is_problem else "span", text)


def why_cell(view: ThresholdView) -> Element:
    first, *others = sorted(view.diagnoses, key=lambda each: not each.is_problem)
    more = f" and {len(others)} more" if others else None
    # The cell of the risk already gives tracking's figures.
    detail = None if first.reason == "tracking" else first.detail
    return tag("div", reason_text(first), more, tag("small", detail))


def budget_text(budget: float | LabelRate) -> str:
    if not isinstance(budget, LabelRate):
        return f"{exact_percent(budget)} of events"
    units = {1: "a second", 60: "a minute", 3600: "an hour", 86_400: "a day"}
    period = units.get(round(budget.seconds), f"in {budget.seconds:,g} s")
    return f"{budget.labels:,.10g} {period}"


def guarantee_text(report: ShownReport) -> str | None:
    """None where nothing is guaranteed, or no figure can be given yet."""
    update = report.update
    if update.fallback or report.has_biased_exclusion or report.progress.is_in_doubt:
        return None
    if report.is_tracking:
        limit = report.limit
        return None if limit is None else describe_limit(report.risk, limit, update.confidence)
    return (
        f"With {exact_percent(update.confidence)} confidence, every certified threshold of this "
        f"generation keeps {target_text(report.target)}, provided that events are independent "
        "draws from one distribution."
    )
