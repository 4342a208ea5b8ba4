"""Why a threshold is or is not moving, and what limits its guarantee."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.answer_bias import explain
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.presentation.allowance import (
    PresentLimit,
    present_limit,
)
from rcps_ops.presentation.served import (
    describe_served,
    served_figures,
)
from rcps_ops.presentation.wording import (
    duration_text,
    limit_text,
    measure_name,
    percent,
    target_percent,
)

Reason = Literal[
    "no_events",
    "no_answers",
    "paused",
    "empty_segment",
    "answer_bias",
    "allowance_used_up",
    "missing_labels",
    "target_out_of_reach",
    "converged",
    "collecting",
    "tracking",
    "not_independent",
    "warm_start_differs",
    "uncertified",
    "answered_only",
]
REASONS: tuple[Reason, ...] = get_args(Reason)
SHARED_REASONS: tuple[Reason, ...] = ("no_events", "no_answers", "paused")
"""These concern a model version as a whole, and not one of its thresholds."""
ROUTINE_REASONS: tuple[Reason, ...] = (
    "converged",
    "collecting",
    "tracking",
    "uncertified",
    "answered_only",
)
"""These call for no action."""

_COSTLY_SHARE = 0.25  # of the target, spent on labels that never came
_FEWEST_MISSING = 10
_STILL_CAPPED = 0.9  # tracking leaves the safe end once the used share falls below this
_REMEDY_FOR_MISSING = (
    "Raise label_timeout or, if labels go missing whatever the outcome, set missing_labels."
)
_FROM_ANSWERS: tuple[str, ...] = (
    *("estimated_risk", "estimated_risk_interval", "safe_side_share_at_target"),
    *("served_risk", "risk_bound", "settled_risk_bound", "before_alarm", "denominator_share"),
)


class Diagnosis(NamedTuple):
    """A reason's code, and sentences that explain the reason with this threshold's figures."""

    reason: Reason | Literal["config_changed", "segment_limit"]
    detail: str


NEVER_SEEN = Diagnosis("no_events", "None has come. Check the events topic and the model's name.")


def has_biased_exclusion(report: ModelReport) -> bool:
    """Whether the risk leaves out unanswered events, though answers depend on the outcome."""
    return report.progress.answer_bias is not None and report.update.excluded_share is not None


def as_shown(report: ModelReport) -> ModelReport:
    """The report without the figures that biased answers would make misleading."""
    if has_biased_exclusion(report):
        hidden = _FROM_ANSWERS
    elif report.progress.answer_bias == "one_class":
        # The bounds hold, since they count each unanswered request as an error.
        hidden = ("served_risk",)
    else:
        return report
    unknown: dict[str, Any] = dict.fromkeys(hidden)
    return replace(report, progress=replace(report.progress, **unknown))


def limit_of(report: ModelReport, model: ModelConfig) -> PresentLimit | None:
    """What tracking promises now. None in certify, and while sampling is paused."""
    if report.paused:
        return None
    return present_limit(
        report.risk,
        report.progress,
        model.budget,
        model.horizon_length,
        has_exclusions=report.update.excluded_share is not None,
        is_segment=report.update.segment is not None,
    )


def serves_safe_end(report: ModelReport) -> bool:
    return bool(report.update.threshold == report.risk.thresholds[-1])


def diagnose(report: ModelReport, now: float, quiet_after: float) -> list[Diagnosis]:
    """The obstacles, most urgent first, or else the progress. Limits of the guarantee follow."""
    if not report.counters.events:
        return [NEVER_SEEN, *_limits(report)]
    obstacles = [*_in_supply(report, now, quiet_after), *_in_evidence(report)]
    return [*(obstacles or [_progress(report)]), *_limits(report)]


def diagnose_model(
    diagnoses: Iterable[tuple[ModelReport, list[Diagnosis]]],
) -> list[Diagnosis]:
    """A model version's shared reasons, and those of its own threshold if it has one."""
    found: dict[str, Diagnosis] = {}
    for report, reasons in diagnoses:
        for why in reasons:
            if why.reason in SHARED_REASONS or is_own(report):
                found.setdefault(why.reason, why)
    return [found[reason] for reason in REASONS if reason in found]


def is_own(report: ModelReport) -> bool:
    """Whether this is the model's own threshold, with no name and for all events."""
    return report.update.name is None and report.update.segment is None


def _in_supply(report: ModelReport, now: float, quiet_after: float) -> Iterator[Diagnosis]:
    counters = report.counters
    pending = report.progress.pending
    if (silence := now - counters.last_event_at) > quiet_after:
        yield Diagnosis("no_events", f"The last came {duration_text(silence)} ago.")

    silence = now - max(counters.last_label_at, counters.first_request_at)
    only_time_outs = counters.timed_out and not (counters.labels or counters.given_up)
    if only_time_outs or (pending and silence > quiet_after):
        detail = f"No label for {duration_text(silence)}, with {pending:,} pending."
        if unmatched := report.parked_labels + counters.unawaited_labels:
            detail += f" {unmatched:,} matched no open request: check their ids and their delay."
        yield Diagnosis("no_answers", detail)
    if report.paused:
        effect = "Events are skipped, so drift goes unnoticed."
        if report.update.status == "tracking":
            effect = "Nothing is promised for the events that are served meanwhile."
        yield Diagnosis(
            "paused", f"Sampling has stopped, as max_pending requests are open. {effect}"
        )
    if report.update.segment is not None and not report.progress.events + report.progress.skipped:
        yield Diagnosis("empty_segment", "No event has named this segment in this generation.")


def _in_evidence(report: ModelReport) -> Iterator[Diagnosis]:
    progress = report.progress
    feasibility = report.feasibility
    risk = report.risk
    bias = progress.answer_bias
    if bias and has_biased_exclusion(report):
        yield Diagnosis(
            "answer_bias",
            f"{explain(bias)} Until then the threshold does not relax, and no figure of its risk "
            "is shown, because missing_labels leaves the unanswered events out.",
        )
        return
    if (progress.allowance_used or 0) >= (_STILL_CAPPED if serves_safe_end(report) else 1):
        yield Diagnosis(
            "allowance_used_up",
            "Errors and missing labels have used up the allowance. The safe end is served until "
            "further events bring the average back toward the target. If this lasts, check that "
            "your application uses the published threshold.",
        )
    charged = progress.missing - progress.excluded
    share = charged / max(progress.missing + progress.labels, 1)
    # A threshold that acts on nothing is charged nothing, so the cost shows only further down.
    cost = max(progress.missing_cost, share * feasibility.worst_missing_cost if feasibility else 0)
    if charged >= _FEWEST_MISSING and cost >= _COSTLY_SHARE * risk.target:
        remedy = explain(bias) if bias else _REMEDY_FOR_MISSING
        yield Diagnosis(
            "missing_labels",
            f"{share:.0%} of requests got no label and count as errors, which costs about "
            f"{percent(cost)} of {measure_name(risk)} against a target of "
            f"{target_percent(risk)}. {remedy}",
        )
    elif feasibility and feasibility.infeasible:
        remedy = "Raise target_risk" if risk.at_least is None else "Lower at_least"
        yield Diagnosis(
            "target_out_of_reach",
            f"By {progress.labels:,} labels, this model's {measure_name(risk)} is "
            f"{limit_text(risk)} only at or near the safe end. {remedy}, or improve the model.",
        )


def _progress(report: ModelReport) -> Diagnosis:
    if report.update.status == "tracking":
        return Diagnosis("tracking", _describe_tracking(report))
    if report.progress.converged:
        budget = " monitor_budget is in use." if report.monitoring else ""
        return Diagnosis("converged", f"More labels would hardly move the threshold now.{budget}")
    if report.update.status == "certified":
        return Diagnosis("collecting", "More labels may make the threshold less conservative.")
    return Diagnosis("collecting", "Too few labels so far to prove a threshold safe.")


def _describe_tracking(report: ModelReport) -> str:
    progress = report.progress
    served = describe_served(report.risk, served_figures(progress), report.update.confidence)
    return f"{served} Errors have used {progress.allowance_used:.0%} of the allowance."


def _limits(report: ModelReport) -> Iterator[Diagnosis]:
    update = report.update
    progress = report.progress
    if progress.is_dependent and update.status != "tracking":
        yield Diagnosis(
            "not_independent",
            "The scores come in runs, cycles or a trend, and certify's guarantee needs "
            'independent draws. Set mode = "track", which holds on any stream.',
        )
    if progress.differs_from_warm_start:
        yield Diagnosis(
            "warm_start_differs",
            "Live scores plainly differ from those of the warm start, so its evidence may not "
            "hold. Check the file, and run `rcps-ops reset` to start without it.",
        )
    if update.fallback:
        key = "fallback" if update.status == "drifted" else "initial_threshold"
        yield Diagnosis(
            "uncertified",
            f"The configured {key} is served, with no guarantee, until a certified threshold is "
            "as useful or the labels show that it misses the target.",
        )
    if update.excluded_share is not None:
        yield Diagnosis(
            "answered_only",
            "The guarantee covers answered events only. "
            f"{percent(update.excluded_share)} of closed requests are left out.",
        )
