"""What tracking's allowance means for a budget, in the user's own measure."""

from collections.abc import Sequence
from dataclasses import dataclass

from rcps_ops._util.text import counted
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.progress import Progress
from rcps_ops.core.risks.base import Risk
from rcps_ops.presentation.wording import (
    Target,
    bound_percent,
    exact_percent,
    percent,
    right_side,
    short_name,
    stated_target,
)

_UNITS = {"year": 365 * 86_400, "week": 7 * 86_400, "day": 86_400, "hour": 3600, "minute": 60}
DURATIONS = [3600, 86_400, 7 * 86_400, 30 * 86_400, 365 * 86_400]
_EVENT_COUNTS = [factor * 10**power for power in range(3, 13) for factor in (1, 2, 5)]
_TOTAL_WEIGHTS = [factor * 10.0**power for power in range(-6, 25) for factor in (1, 2, 5)]
_TELLING_EXCESS = 0.25  # of the target; over a shorter period, the limit says little
_EXAMPLE_DENOMINATOR_SHARE = 0.1
RATE_NOTE = (
    "Under a rate budget, the limit is on a risk in which each hour of reading counts alike, "
    "however many events that hour had."
)


@dataclass(frozen=True)
class PeriodLimit:
    """The most risk that tracking serves over one period."""

    allowance: float
    """A, in labels."""
    period: float
    """In events for a share, and in seconds for a rate."""
    labels: float
    """The budget of that period."""
    risk_limit: float
    """θ + A / (labels × the share of events in the denominator), and at most 1."""


@dataclass(frozen=True)
class PresentLimit:
    """The most risk that a running threshold serves over a period."""

    events: int | None
    """The length of the period. With `max_weight` it is None, and `weight` gives the length."""
    weight: float | None
    risk_limit: float
    denominator_share: float
    is_exact: bool
    """False if it rests on an estimated share, or on a budget for each event that can change."""
    counts_hours_alike: bool
    """Under a rate budget, the limit is on a risk in which each hour of reading counts alike."""

    @property
    def period(self) -> str:
        if self.events is None:
            return f"total weight of {self.weight:,.15g}"
        return counted(self.events, "event")


def is_ratio(risk: Risk) -> bool:
    """Whether some events stay out of the risk's denominator."""
    return risk.denominator != Risk.denominator


def period_limit(
    risk: Risk,
    budget: float | LabelRate,
    horizon: float | None,
    confidence: float,
    denominator_share: float = 1.0,
    budget_part: float = 1.0,
    period: float | None = None,
) -> PeriodLimit:
    """The default period is the horizon, or else the shortest round one with a close limit."""
    alpha = 1 - confidence
    allowance = Allowance.choose(budget, horizon, risk.target, alpha).labels(alpha)
    per_unit = budget_part * (budget.per_second if isinstance(budget, LabelRate) else budget)
    periods = DURATIONS if isinstance(budget, LabelRate) else _EVENT_COUNTS
    period, limit = _limit(
        risk, allowance, per_unit * denominator_share, periods, period or horizon
    )
    return PeriodLimit(allowance, period, per_unit * period, limit)


def _limit(
    risk: Risk,
    allowance: float,
    labels_per_unit: float,
    periods: Sequence[float],
    period: float | None,
) -> tuple[float, float]:
    """A period and its limit. Only the labels of events in the risk's denominator count."""
    excess_over_unit = allowance / max(labels_per_unit, 1e-300)
    needed = excess_over_unit / (_TELLING_EXCESS * risk.target)
    period = period or next((each for each in periods if each >= needed), periods[-1])
    return period, min(risk.target + excess_over_unit / period, 1.0)


def present_limit(
    risk: Risk,
    progress: Progress,
    budget: float | LabelRate,
    horizon: float | None,
    *,
    has_exclusions: bool,
    is_segment: bool = False,
    max_weight: float | None = None,
) -> PresentLimit | None:
    """From the threshold's own allowance and part of the budget. None until those are known."""
    is_estimated = is_ratio(risk) or has_exclusions
    share = progress.denominator_share if is_estimated else 1.0
    if progress.allowance is None or not progress.label_weight or not share:
        return None
    is_rate = isinstance(budget, LabelRate)
    labels_per_event = progress.label_weight * share
    if max_weight is not None:
        # The label weight is that of an event of `max_weight`, and it follows the mean weight.
        labels_per_weight = labels_per_event / max_weight
        weight, limit = _limit(risk, progress.allowance, labels_per_weight, _TOTAL_WEIGHTS, None)
        return PresentLimit(None, weight, limit, share, False, is_rate)
    period = None if is_rate else horizon
    events, limit = _limit(risk, progress.allowance, labels_per_event, _EVENT_COUNTS, period)
    is_exact = not (is_estimated or is_rate or is_segment)
    return PresentLimit(round(events), None, limit, share, is_exact, is_rate)


def describe_limit(risk: Risk, limit: PresentLimit, confidence: float) -> str:
    text = _promise(
        risk,
        limit.risk_limit,
        limit.period,
        confidence,
        limit.denominator_share,
        is_exact=limit.is_exact,
        is_weighted=limit.weight is not None,
    )
    return f"{text} {RATE_NOTE}" if limit.counts_hours_alike else text


def describe_allowance(
    risk: Risk,
    budget: float | LabelRate,
    horizon: float | None,
    confidence: float,
    denominator_share: float | None = None,
    *,
    budget_part: float = 1.0,
    is_weighted: bool = False,
) -> str:
    """A few sentences on the risk that tracking may serve over a period.

    `horizon` is in events for a share, and in seconds for a rate. `denominator_share` is the share
    of events in a ratio's denominator, if it is known. Where thresholds share a budget,
    `confidence` is that of each, and `budget_part` is this one's part of the budget.

    >>> from rcps_ops import make_risk
    >>> risk = make_risk("false_positive", 0.02)
    >>> describe_allowance(risk, LabelRate(100, 3600), None, 0.95)[:53]
    'Over any given week, the served risk is at most 2.43%'
    """
    share = 1.0
    if is_ratio(risk):
        share = denominator_share or _EXAMPLE_DENOMINATOR_SHARE
    limit = period_limit(risk, budget, horizon, confidence, share, budget_part)
    period = period_text(budget, limit.period)
    is_exact = not (is_ratio(risk) or is_weighted)
    text = _promise(
        risk,
        limit.risk_limit,
        period,
        confidence,
        share,
        is_exact=is_exact,
        is_weighted=is_weighted,
    )
    if is_ratio(risk) and not denominator_share:
        text += " That share of events is an example: `rcps-ops plan` finds it from a file."
    if is_weighted:
        text += (
            " It takes longer if the mean weight, as a share of max_weight, is below the share of "
            "events that the budget labels."
        )
    text += " The limit is looser while many labels are still out"
    if isinstance(budget, LabelRate):
        return f"{text} or events are fewer than the budget. {RATE_NOTE}"
    return f"{text}."


def promised_text(risk: Target, risk_limit: float, *, is_exact: bool) -> str:
    """Such as "at least 87%", or "at least about 87%"."""
    about = "" if is_exact else "about "
    return f"{right_side(risk)} {about}{bound_percent(risk, risk_limit)}"


def _promise(
    risk: Risk,
    risk_limit: float,
    period: str,
    confidence: float,
    denominator_share: float,
    *,
    is_exact: bool,
    is_weighted: bool,
) -> str:
    name = short_name(stated_target(risk, is_weighted=is_weighted))
    condition = ""
    if is_ratio(risk):
        whole = "the weight is" if is_weighted else "events are"
        condition = f" if {percent(denominator_share)} of {whole} {_denominator_text(risk)}"
    if risk_limit == 1:
        return f"Over any given {period}, the budget is too small to promise anything{condition}."
    limit = promised_text(risk, risk_limit, is_exact=is_exact)
    return (
        f"Over any given {period}, the served {name} is {limit}{condition}, with "
        f"{exact_percent(confidence)} confidence."
    )


def _denominator_text(risk: Risk) -> str:
    if risk.counts_nothing_at_safe_end:
        return "flagged" if risk.label_kind == "yes_no" else "answered"
    # In a binary ratio, the denominator is the class that the errors come from.
    return "positive" if risk.measure == "recall" else "negative"


def period_text(budget: float | LabelRate, period: float) -> str:
    """Such as "week", "3 days" or "100,000 events"."""
    if not isinstance(budget, LabelRate):
        return counted(period, "event")
    for unit, length in _UNITS.items():
        if period % length == 0:
            return unit if period == length else counted(period / length, unit)
    return f"{period:,.10g} seconds"
