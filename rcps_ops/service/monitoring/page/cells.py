"""A report's figures as text and as table cells."""

import math
from xml.etree.ElementTree import Element

from rcps_ops.core.sampling.rate_limit import LabelRate
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.presentation.allowance import is_ratio
from rcps_ops.presentation.markup import tag
from rcps_ops.presentation.wording import (
    exact_percent,
    interval_text,
    limit_text,
    measure_name,
    stated_percent,
    threshold_text,
    words,
)
from rcps_ops.service.monitoring.diagnosis import (
    Diagnosis,
    served_risk,
    serves_safe_end,
)
from rcps_ops.service.monitoring.page.views import ThresholdView, is_problem

_TONES = {"warming_up": "warn", "certified": "good", "drifted": "bad", "tracking": "info"}


def is_tracking(report: ModelReport) -> bool:
    return report.update.status == "tracking"


def risk_text(report: ModelReport) -> tuple[str, str]:
    """The estimate, and its bound or interval."""
    risk = report.risk
    progress = report.progress
    estimate = served_risk(report) if is_tracking(report) else report.progress.estimated_risk
    if estimate is None:
        return "–", "no estimate yet"
    detail = "estimate"
    if (bound := progress.risk_bound) is not None:
        detail = f"bound: {limit_text(risk, bound)}" if bound < 1 else "too few labels for a bound"
    elif (interval := progress.estimated_risk_interval) and interval[1] > 0:
        detail = f"likely {interval_text(risk, interval)}"
    return stated_percent(risk, estimate), detail


def threshold_cell(report: ModelReport) -> Element:
    note = tag("small", "safe end" * serves_safe_end(report))
    return tag("div", threshold_text(report.update.threshold), note)


def risk_cell(report: ModelReport) -> Element:
    estimate, detail = risk_text(report)
    return tag("div", estimate, tag("small", detail))


def status_pill(report: ModelReport) -> Element:
    update = report.update
    text = words(update.status) + (", on its fallback" if update.fallback else "")
    return tag(f"span.pill.{_TONES[update.status]}", text)


def reason_text(diagnosis: Diagnosis) -> Element:
    return tag(
        "strong.warn" if is_problem(diagnosis) else "span", words(diagnosis.reason).capitalize()
    )


def why_cell(view: ThresholdView) -> Element:
    first, *others = sorted(view.diagnoses, key=lambda each: not is_problem(each))
    more = f" and {len(others)} more" if others else None
    return tag("div", reason_text(first), more, tag("small", first.detail))


def budget_text(budget: float | LabelRate) -> str:
    if not isinstance(budget, LabelRate):
        return f"{exact_percent(budget)} of events"
    units = {1: "a second", 60: "a minute", 3600: "an hour", 86_400: "a day", 604_800: "a week"}
    period = units.get(round(budget.seconds), f"in {budget.seconds:,g} s")
    return f"{budget.labels:,.10g} {period}"


def guarantee_text(report: ModelReport) -> str | None:
    """None where nothing is guaranteed. The diagnoses then say so."""
    update = report.update
    risk = report.risk
    if update.fallback or (report.paused and is_tracking(report)):
        return None
    opening = f"With {exact_percent(update.confidence)} confidence, "
    target = f"{measure_name(risk)} {limit_text(risk)}"
    if update.allowance is None:
        return (
            f"{opening}every certified threshold of this generation keeps {target}, "
            "provided that events are independent draws from one distribution."
        )
    sign = "+" if risk.at_least is None else "−"
    ratio = " For this ratio, multiply n by the share of events in its denominator."
    return (
        f"{opening}the decisions served keep {target} {sign} "
        f"{math.ceil(update.allowance):,}/n, over a given period in which this threshold's budget "
        f"is n labels.{ratio if is_ratio(risk) else ''}"
    )
