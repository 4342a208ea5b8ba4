"""Why a threshold is or is not moving, and what limits its guarantee."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, get_args

from rcps_ops._util.text import counted
from rcps_ops.core.heuristics import answer_bias
from rcps_ops.core.reporting import score_problems
from rcps_ops.dataflow.processor.history import promise_start
from rcps_ops.presentation.holds import describe_hold, plainly_misses_target
from rcps_ops.presentation.served import describe_served, served_part
from rcps_ops.presentation.wording import (
    duration_text,
    limit_text,
    measure_name,
    percent,
    target_percent,
    threshold_text,
    time_text,
)
from rcps_ops.service.monitoring.shown import ShownReport

Reason = Literal[
    "contradictions",
    "answer_bias",
    "grid_problem",
    "ranking_problem",
    "pinned",
    "limit_too_tight",
    "limited",
    "no_events",
    "no_answers",
    "paused",
    "empty_segment",
    "allowance_used_up",
    "missing_labels",
    "target_out_of_reach",
    "converged",
    "collecting",
    "tracking",
    "not_independent",
    "warm_start_differs",
    "uncertified",
    "cautious_limit",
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
    "cautious_limit",
    "answered_only",
)
"""These call for no action."""
FAULTS: tuple[Reason, ...] = ("contradictions", "answer_bias", "grid_problem", "ranking_problem")
"""With one of these, the threshold is not to be trusted until somebody acts."""

_COSTLY_SHARE = 0.25  # of the target, spent on labels that never came
_FEWEST_MISSING = 10
_STILL_CAPPED = 0.9  # tracking leaves the safe end once the used share falls below this


class Diagnosis(NamedTuple):
    """A reason's code, and sentences that explain the reason with this threshold's figures."""

    reason: Reason | Literal["config_changed", "segment_limit"]
    detail: str

    @property
    def is_problem(self) -> bool:
        return self.reason not in ROUTINE_REASONS


NEVER_SEEN = Diagnosis("no_events", "None has come. Check the events topic and the model's name.")


def diagnose(report: ShownReport, now: float, quiet_after: float) -> list[Diagnosis]:
    """The obstacles, most urgent first, or else the progress. Limits of the guarantee follow."""
    obstacles = [*_faults(report), *_holds(report)]
    if report.counters.events:
        obstacles += [*_in_supply(report, now, quiet_after), *_in_evidence(report)]
    else:
        obstacles.append(NEVER_SEEN)
    return [*(obstacles or [_progress(report)]), *_limits(report)]


def diagnose_model(
    diagnoses: Iterable[tuple[ShownReport, list[Diagnosis]]],
) -> list[Diagnosis]:
    """A model version's shared reasons, and those of its own threshold if it has one."""
    found: dict[str, Diagnosis] = {}
    for report, reasons in diagnoses:
        for why in reasons:
            if why.reason in SHARED_REASONS or report.is_own:
                found.setdefault(why.reason, why)
    return [found[reason] for reason in REASONS if reason in found]


def has_fault(diagnoses: Iterable[Diagnosis]) -> bool:
    return any(why.reason in FAULTS for why in diagnoses)


def describe_promise_start(report: ShownReport) -> str | None:
    """From when tracking's promise holds, if that is later than the generation's first event."""
    progress = report.progress
    if not progress.allowance_since_event or progress.held_by:
        return None
    start = None if report.history is None else promise_start(report.history)
    when = "" if start is None else f" at {time_text(start)}"
    events = counted(progress.events - progress.allowance_since_event, "event")
    return (
        f"Tracking's promise started anew{when}, after a pin, a limit or a new target. "
        f"It holds for the {events} since then, and for later ones."
    )


def _faults(report: ShownReport) -> Iterator[Diagnosis]:
    progress = report.progress
    if progress.is_in_doubt:
        remedy = "Set corrections = true, with a label_timeout that leaves time for them"
        if report.model.corrections:
            remedy = "Raise label_timeout, so that corrections come before the deadline"
        elif report.model.missing_labels == "negative":
            remedy = (
                "Raise label_timeout so that positives come before the deadline, set "
                "corrections = true if labels get overturned"
            )
        yield Diagnosis(
            "contradictions",
            f"Later labels have contradicted {counted(progress.contradictions, 'final label')}. "
            "The evidence still rests on the first ones, so this model's guarantee and bounds are "
            f"in doubt. {remedy}, and then reset the model.",
        )
    if progress.answer_bias and report.has_biased_exclusion:
        yield Diagnosis(
            "answer_bias",
            f"{answer_bias.explain(progress.answer_bias)} Until then the threshold does not "
            "relax, and no figure of its risk is shown, because missing_labels leaves the "
            "unanswered events out.",
        )
        return  # Biased answers say nothing about the scores.
    if progress.grid_problem:
        yield Diagnosis("grid_problem", score_problems.explain(progress.grid_problem, report.risk))
    if progress.ranking_problem:
        detail = score_problems.explain(progress.ranking_problem, report.risk)
        yield Diagnosis("ranking_problem", detail)


def _holds(report: ShownReport) -> Iterator[Diagnosis]:
    progress = report.progress
    if progress.held_by is None:
        return
    detail = describe_hold(report.risk, progress, is_weighted=report.is_weighted)
    if progress.held_by == "pin":
        yield Diagnosis("pinned", f"{detail} `rcps-ops unpin` releases it.")
    elif plainly_misses_target(report.risk, progress):
        yield Diagnosis("limit_too_tight", f"{detail} Widen the limit, or relax the target.")
    else:
        until = "The guarantee resumes once calibration chooses a threshold within the limit."
        yield Diagnosis("limited", f"{detail} {until}")


def _in_supply(report: ShownReport, now: float, quiet_after: float) -> Iterator[Diagnosis]:
    silence = now - report.counters.last_event_at
    if silence > quiet_after:
        yield Diagnosis("no_events", f"The last came {duration_text(silence)} ago.")
    yield from _no_answers(report, now, quiet_after)
    if report.paused:
        effect = "Events are skipped, so drift goes unnoticed."
        if report.is_tracking:
            effect = "Nothing is promised for the events that are served meanwhile."
        if report.model.missing_labels == "negative":
            effect += " A negative stays open until its deadline, so raise max_pending."
        yield Diagnosis(
            "paused", f"Sampling has stopped, as max_pending requests are open. {effect}"
        )
    if report.update.segment is not None and not report.progress.events + report.progress.skipped:
        yield Diagnosis("empty_segment", "No event has named this segment in this generation.")


def _no_answers(report: ShownReport, now: float, quiet_after: float) -> Iterator[Diagnosis]:
    counters = report.counters
    pending = report.progress.pending
    if not counters.requests:
        return
    silence = now - max(counters.last_label_at, counters.first_request_at)
    detail = f"No label for {duration_text(silence)}, with {pending:,} pending."
    if report.model.missing_labels == "negative":
        # Silence is an answer here. But a broken feed of positives would look like a perfect model.
        is_silent = pending and silence > report.model.label_timeout + quiet_after
        detail += " Silence counts as negative, so check that positives are still reported."
    else:
        only_time_outs = counters.timed_out and not (counters.labels or counters.given_up)
        is_silent = only_time_outs or (pending and silence > quiet_after)
    unmatched = report.parked_labels + counters.unawaited_labels
    if unmatched:
        detail += f" {unmatched:,} matched no open request: check their ids and their delay."
    if is_silent:
        yield Diagnosis("no_answers", detail)


def _in_evidence(report: ShownReport) -> Iterator[Diagnosis]:
    if report.has_biased_exclusion:
        return
    progress = report.progress
    feasibility = report.feasibility
    target = report.target
    if (progress.allowance_used or 0) >= (_STILL_CAPPED if report.serves_safe_end else 1):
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
    has_other_cause = progress.grid_problem or progress.ranking_problem == "backwards"
    if charged >= _FEWEST_MISSING and cost >= _COSTLY_SHARE * target.target:
        # Among many free labels, a share would hide that most paid ones are missing.
        which = (
            f"{charged:,} requests or reviews" if progress.reviewed else f"{share:.0%} of requests"
        )
        yield Diagnosis(
            "missing_labels",
            f"{which} got no label and count as errors, which costs about {percent(cost)} of "
            f"{measure_name(target)} against a target of {target_percent(target)}. "
            f"{_remedy_for_missing(report)}",
        )
    elif feasibility and feasibility.infeasible and not has_other_cause:
        remedy = "Raise target_risk" if target.at_least is None else "Lower at_least"
        yield Diagnosis(
            "target_out_of_reach",
            f"By {progress.labels:,} labels, this model's {measure_name(target)} is "
            f"{limit_text(target)} only at or near the safe end. {remedy}, or improve the model.",
        )


def _remedy_for_missing(report: ShownReport) -> str:
    if report.model.missing_labels == "negative":
        return "Only silence counts as negative, so have fewer requests given up."
    if report.progress.answer_bias:
        return answer_bias.explain(report.progress.answer_bias)
    return "Raise label_timeout or, if labels go missing whatever the outcome, set missing_labels."


def _progress(report: ShownReport) -> Diagnosis:
    progress = report.progress
    if report.is_tracking:
        served = describe_served(report.target, served_part(progress), report.update.confidence)
        used = f"Errors have used {progress.allowance_used:.0%} of the allowance."
        return Diagnosis("tracking", f"{served} {used}")
    if progress.converged:
        budget = " monitor_budget is in use." if report.monitoring else ""
        return Diagnosis("converged", f"More labels would hardly move the threshold now.{budget}")
    detail = "Too few labels so far to prove a threshold safe."
    if report.update.status == "certified":
        detail = "More labels may make the threshold less conservative."
    if report.model.settings().waits_for_deadlines:
        wait = duration_text(report.model.label_timeout)
        detail += f" A label counts only once it is final, {wait} after its event."
    return Diagnosis("collecting", detail)


def _limits(report: ShownReport) -> Iterator[Diagnosis]:
    update = report.update
    progress = report.progress
    if progress.is_dependent and not report.is_tracking:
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
    if update.fallback and not progress.held_by:
        key = "fallback" if update.status == "drifted" else "initial_threshold"
        yield Diagnosis(
            "uncertified",
            f"The configured {key} is served, with no guarantee, until a certified threshold is "
            "as useful or the labels show that it misses the target.",
        )
    if progress.own_threshold is not None and not progress.held_by:
        yield Diagnosis(
            "cautious_limit",
            "A limit keeps the threshold more conservative than the "
            f"{threshold_text(progress.own_threshold)} that calibration would serve.",
        )
    if update.excluded_share is not None:
        yield Diagnosis(
            "answered_only",
            "The guarantee covers answered events only. "
            f"{percent(update.excluded_share)} of closed requests are left out.",
        )
