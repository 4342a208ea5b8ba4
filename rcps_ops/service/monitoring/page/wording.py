"""A report's figures in words, in the measure in which the user stated the target."""

import math
from xml.etree.ElementTree import Element

from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.rate_limit import LabelRate
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.evaluation.allowance_words import is_ratio
from rcps_ops.service.monitoring.diagnosis import Diagnosis, estimated_risk
from rcps_ops.service.monitoring.page.markup import tag
from rcps_ops.service.monitoring.page.views import ThresholdView, is_problem
from rcps_ops.service.wording import risk_decimals, rounded_up

_TONES = {"warming_up": "warn", "certified": "good", "drifted": "bad", "tracking": "info"}


def words(code: str) -> str:
    return code.replace("_", " ")


def percent(share: float) -> str:
    return f"{100 * share:.8g}%"


def measure_name(risk: Risk) -> str:
    name = words(risk.stated_name)
    return f"{name} risk" if name.endswith(("positive", "negative")) else name


def stated_percent(risk: Risk, value: float) -> str:
    """With enough decimals to tell a value from the target, however small the target is."""
    decimals = risk_decimals(risk.target) - 2
    return f"{risk.stated(value):.{decimals}%}"


def limit_words(risk: Risk) -> str:
    return "at most" if risk.at_least is None else "at least"


def target_text(risk: Risk) -> str:
    return f"{measure_name(risk)} {limit_words(risk)} {percent(risk.stated_target)}"


def is_tracking(report: ModelReport) -> bool:
    return report.update.status == "tracking"


def is_at_safe_end(report: ModelReport) -> bool:
    return bool(report.update.threshold == report.risk.thresholds[-1])


def risk_text(report: ModelReport) -> tuple[str, str]:
    """The estimate, and its bound or interval."""
    risk, progress = report.risk, report.progress
    estimate = progress.served_risk if is_tracking(report) else estimated_risk(report)
    if estimate is None:
        return "–", "no estimate yet"
    detail = "estimate"
    if progress.risk_bound is not None:
        bound = rounded_up(progress.risk_bound, risk.target)
        detail = f"bound: {limit_words(risk)} {stated_percent(risk, bound)}"
    elif (interval := progress.estimated_risk_interval) and interval[1] > 0:
        low, high = (stated_percent(risk, end) for end in sorted(interval, key=risk.stated))
        detail = f"likely {low} to {high}"
    return stated_percent(risk, estimate), detail


def threshold_text(report: ModelReport) -> str:
    """A threshold keeps its digits, because 0.9999999 is not 1."""
    return f"{report.update.threshold:.12g}"


def threshold_cell(report: ModelReport) -> Element:
    return tag("div", threshold_text(report), tag("small", "safe end" * is_at_safe_end(report)))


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
        return f"{percent(budget)} of events"
    units = {1: "a second", 60: "a minute", 3600: "an hour", 86_400: "a day", 604_800: "a week"}
    period = units.get(round(budget.seconds), f"in {budget.seconds:,g} s")
    return f"{budget.labels:,.10g} {period}"


def guarantee_text(report: ModelReport) -> str | None:
    """None where nothing is guaranteed. The diagnoses then say so."""
    update, risk = report.update, report.risk
    if update.fallback or (report.paused and is_tracking(report)):
        return None
    opening = f"With {percent(update.confidence)} confidence, "
    if update.allowance is None:
        return (
            f"{opening}every certified threshold of this generation keeps {target_text(risk)}, "
            "provided that events are independent draws from one distribution."
        )
    sign = "+" if risk.at_least is None else "−"
    ratio = " For this ratio, multiply n by the share of events in its denominator."
    return (
        f"{opening}the decisions served keep {target_text(risk)} {sign} "
        f"{math.ceil(update.allowance):,}/n, over a given period in which this threshold's budget "
        f"is n labels.{ratio if is_ratio(risk) else ''}"
    )
