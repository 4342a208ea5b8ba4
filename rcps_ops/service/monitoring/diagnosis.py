"""Why a model's threshold is, or is not, moving."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

from rcps_ops.dataflow.controller.report import ModelReport

Reason = Literal[
    "no_events",
    "no_answers",
    "paused",
    "missing_labels",
    "target_out_of_reach",
    "converged",
    "collecting",
]
REASONS: tuple[Reason, ...] = get_args(Reason)

_COSTLY_SHARE = 0.25  # of the target, spent on labels that never came
_FEWEST_MISSING = 10


class Diagnosis(NamedTuple):
    reason: Reason | Literal["config_changed"]
    detail: str


NEVER_SEEN = Diagnosis("no_events", "None has come. Check the events topic and the model's name.")


def span(seconds: float) -> str:
    """A length of time in its most readable unit.

    >>> span(45), span(600), span(9000), span(400_000)
    ('45 s', '10 min', '2 h', '4 days')
    """
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def served_risk(report: ModelReport) -> float | None:
    """Nothing estimates the risk of a fallback: the gauge is still on the safe end."""
    return None if report.update.fallback else report.progress.estimated_risk


def diagnose(report: ModelReport, now: float, quiet_after: float) -> list[Diagnosis]:
    """Every obstacle, the one to mend first in front. With none, how calibration is going."""
    if not report.counters.events:
        return [NEVER_SEEN]
    obstacles = [*_in_supply(report, now, quiet_after), *_in_evidence(report)]
    return obstacles or [_progress(report)]


def _in_supply(report: ModelReport, now: float, quiet_after: float) -> Iterator[Diagnosis]:
    counters, pending = report.counters, report.progress.pending
    if (silence := now - counters.last_event_at) > quiet_after:
        yield Diagnosis("no_events", f"The last came {span(silence)} ago.")

    silence = now - max(counters.last_label_at, counters.first_request_at)
    only_time_outs = counters.timed_out and not (counters.labels or counters.given_up)
    if only_time_outs or (pending and silence > quiet_after):
        detail = f"No label for {span(silence)}, with {pending:,} pending."
        if unmatched := report.parked_labels + counters.unawaited_labels:
            detail += f" {unmatched:,} matched no open request: check their ids and their delay."
        yield Diagnosis("no_answers", detail)
    if report.paused:
        yield Diagnosis(
            "paused", f"Asking waits until fewer than {pending:,} (max_pending) are open."
        )


def _in_evidence(report: ModelReport) -> Iterator[Diagnosis]:
    progress, feasibility, target = report.progress, report.feasibility, report.update.target_risk
    share = progress.missing / max(progress.missing + progress.labels, 1)
    # A threshold that acts on nothing is charged nothing, so the cost shows only further down.
    cost = max(progress.missing_cost, share * feasibility.worst_missing_cost if feasibility else 0)
    if progress.missing >= _FEWEST_MISSING and cost >= _COSTLY_SHARE * target:
        yield Diagnosis(
            "missing_labels",
            f"{share:.0%} of requests timed out or were given up. Each counts as the worst, "
            f"which costs about {cost:.2g} of risk against a target of {target:g}.",
        )
    elif feasibility and feasibility.infeasible:
        yield Diagnosis(
            "target_out_of_reach",
            f"By {progress.labels:,} labels, this model keeps {report.update.risk} under "
            f"{target:g} only at or near the safe end. Raise target_risk, or improve the model.",
        )


def _progress(report: ModelReport) -> Diagnosis:
    if report.progress.converged:
        budget = " monitor_budget is in use." if report.monitoring else ""
        return Diagnosis("converged", f"More labels would hardly move the threshold.{budget}")
    if report.update.status == "certified":
        return Diagnosis("collecting", "More labels may loosen the threshold further.")
    return Diagnosis("collecting", "Too few labels so far to prove a threshold safe.")
