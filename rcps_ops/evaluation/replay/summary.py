"""The result of a replay in sentences, which the terminal and the report both give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import fmean, median_low

from rcps_ops._util.text import counted
from rcps_ops.core.heuristics.answer_bias import explain
from rcps_ops.evaluation.replay.caveats import (
    incidents,
    initial_threshold_fate,
    reviews,
    scope,
    several_thresholds,
    time_at_limit,
)
from rcps_ops.evaluation.replay.outcome import FIXED, HINDSIGHT, ReplayOutcome
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.tables import (
    Rows,
    cost_text,
    figures_text,
    mode_table,
    policy_table,
    threshold_table,
)
from rcps_ops.evaluation.truth import RiskCurve, cost_name
from rcps_ops.presentation.allowance import describe_limit, present_limit
from rcps_ops.presentation.served import (
    describe_before_alarm,
    describe_gaps,
    describe_served,
    served_part,
)
from rcps_ops.presentation.wording import (
    exact_percent,
    percent,
    short_name,
    stated_percent,
    target_percent,
    threshold_text,
    wrong_side,
)


@dataclass(frozen=True)
class Summary:
    """Plain text, with code between backticks. A table that does not apply is empty."""

    headline: str
    method: str
    findings: list[str]
    served: Rows
    served_note: str
    policies: Rows
    thresholds: dict[str | None, tuple[str, Rows]]
    """A title and a table for each risk, by the threshold's name."""


def summarise(outcome: ReplayOutcome) -> Summary:
    replay = outcome.replay
    is_tracking = replay.settings.mode == "track"
    if is_tracking:
        headline = _track_headline(outcome)
        said = _track_findings(outcome)
    else:
        headline = _certify_headline(replay)
        said = _certify_findings(replay)
    if len(replay.truths) > 1:
        headline = f"For {replay.truth.risk.stated_name}: {headline[0].lower()}{headline[1:]}"
    findings = replay.findings
    if findings.fault:
        threshold = threshold_text(replay.threshold)
        result = "this result" if is_tracking else f"the threshold {threshold}"
        headline = f"{findings.fault}, so do not rely on {result}."
    first = [*findings.diagnoses, *findings.conflicts, *time_at_limit(replay), *reviews(replay)]
    return Summary(
        headline,
        _method(replay),
        [*first, *said, *findings.notes, *several_thresholds(outcome)],
        mode_table(outcome) if outcome.served else [],
        _describe_fixed(outcome) if outcome.served else "",
        [] if is_tracking else policy_table(replay),
        {
            name: (f"To hold {_aim(truth)}", threshold_table(outcome, name))
            for name, truth in replay.truths.items()
            if outcome.thresholds
        },
    )


def _aim(truth: RiskCurve) -> str:
    risk = truth.risk
    if risk.at_least is None:
        return f"{risk.description} at or below {exact_percent(risk.target)}"
    return f"{short_name(truth.risk)} at or above {exact_percent(risk.at_least)}"


def _describe_fixed(outcome: ReplayOutcome) -> str:
    """What the two fixed thresholds of the comparison are."""
    fixed, best = (
        threshold_text(outcome.served[name].thresholds[0]) for name in (FIXED, HINDSIGHT)
    )
    source = "the initial threshold"
    if outcome.replay.settings.initial_threshold is None:
        source = "which just meets the target on all labels of the first tenth"
    return (
        f"The row `{FIXED}` keeps {fixed}, {source}. The row `{HINDSIGHT}` keeps {best}, the best "
        "fixed threshold with every label known."
    )


def _certify_headline(replay: Replay) -> str:
    truth = replay.truth
    trials = replay.main
    threshold = replay.threshold
    labels = _labels_text(replay)
    if _ends_at_limit(replay):
        return (
            f"A limit holds the threshold at {threshold_text(threshold)}, which is not certified, "
            f"after {labels}."
        )
    if _ends_on_initial(replay):
        return (
            f"The initial threshold {threshold_text(threshold)} is still served, and is not "
            f"certified, after {labels}."
        )
    if not truth.is_useful(threshold):
        if trials[0].alarms and len(trials) == 1:
            return "No threshold is certified since the last drift alarm."
        if _is_infeasible(replay):
            return "No useful threshold meets the target on this file, so none is certified."
        most = " in half of the trials or more" if len(trials) > 1 else ""
        return f"Too little data: no useful threshold is certified after {labels}{most}."
    if len(trials) > 1:
        return f"Median threshold {threshold_text(threshold)}, certified with {labels}."
    text = f"Threshold {threshold_text(threshold)}, certified with {labels}"
    if truth.meets_target(threshold):
        return f"{text}."
    return f"{text}, but {wrong_side(truth.risk)} the target on this file."


def _labels_text(replay: Replay) -> str:
    labels = median_low(trial.last.labels for trial in replay.main)
    return counted(labels, "paid label" if replay.without_reviews else "label")


def _ends_at_limit(replay: Replay) -> bool:
    threshold = replay.threshold
    return any(trial.last.threshold == threshold and trial.last.is_held for trial in replay.main)


def _ends_on_initial(replay: Replay) -> bool:
    threshold = replay.threshold
    lasts = (trial.last for trial in replay.main)
    return any(last.threshold == threshold and replay.serves_initial(last) for last in lasts)


def _method(replay: Replay) -> str:
    settings = replay.settings
    truth = replay.truth
    trials = replay.main
    events = fmean(trial.last.events for trial in trials)
    if settings.trials:
        how = (
            f"{counted(settings.trials, 'trial')} of {counted(events, 'event')} on average, "
            f"drawn with replacement from {counted(truth.rows, 'row')}"
        )
    else:
        part = "" if events == truth.rows else f"{events:,.0f} of "
        order = "in the file's order" if settings.in_order else "shuffled"
        how = f"one pass over {part}{counted(truth.rows, 'row')}, {order}"
        if replay.findings.fields["has_sample_weights"]:
            how += ". It took each row with a chance in proportion to its sample weight"
    share = settings.share_labelled
    budget = "" if share == 1 else f" with a budget of {exact_percent(share)}"
    aims = " and ".join(map(_aim, replay.truths.values()))
    aims += ", each by a threshold of its own" * (len(replay.truths) > 1)
    aims += ", counting events by their weight" * (settings.max_weight is not None)
    text = (
        f"The aim is to hold {aims}, with "
        f"{exact_percent(settings.confidence)} confidence. {replay.data.describe_columns()} "
        f"The policy {settings.policy}{budget} made {how}."
    )
    if settings.label_delay:
        text += f" Labels came {counted(settings.label_delay, 'event')} late on average."
    return text


def _certify_findings(replay: Replay) -> list[str]:
    truth = replay.truth
    trials = replay.main
    threshold = replay.threshold
    if truth.is_useful(threshold):
        said = [f"Its rule is `{truth.risk.rule}`. On this file {figures_text(truth, threshold)}."]
    else:
        said = [
            f"The service would publish {threshold_text(threshold)} for the rule "
            f"`{truth.risk.rule}`, which decides every row as the most conservative threshold does."
        ]
    if truth.is_useful(truth.best):
        said.append(
            f"With every label known and no margin for chance, the threshold would be "
            f"{threshold_text(truth.best)}: {figures_text(truth, truth.best)}."
        )
    elif _is_infeasible(replay) and not replay.findings.fault:
        said.append(
            "Even with every label known, no useful threshold meets the target on this file. "
            f"Try {_easier_target(replay)}, or improve the model."
        )
    if len(trials) > 1:
        said.append(_spread(replay))
    elif _ends_at_limit(replay):
        if truth.meets_target(threshold):
            said.append("It meets the target on this file, but the labels have not proven that.")
    elif _ends_on_initial(replay):
        if not truth.meets_target(threshold):
            said.append("The initial threshold misses the target on this file.")
    elif not replay.settings.in_order and not truth.meets_target(threshold):
        said.append(
            "The certified threshold misses the target on this file, so do not serve it. The "
            f"guarantee allows that in {exact_percent(1 - replay.settings.confidence)} of runs: "
            "--trials shows how rare it is, and a higher --confidence makes it rarer."
        )
    has_other_cause = _is_infeasible(replay) or replay.findings.fault or replay.findings.conflicts
    if not truth.is_useful(threshold) and not has_other_cause:
        said.append(_advice(replay))
    if replay.settings.in_order:
        said.extend(_proven(replay))
    return [*said, *initial_threshold_fate(replay), *incidents(replay), scope(replay)]


def _spread(replay: Replay) -> str:
    truth = replay.truth
    trials = replay.main
    finals = [trial.last.threshold for trial in trials if trial.last.is_certified]
    values = [truth.stated_of(final) for final in finals if truth.is_useful(final)]
    text = f"{len(values)} of {len(trials)} trials ended on a useful threshold."
    if values:
        text += (
            f" Their final {short_name(truth.risk)} ran from {percent(min(values))} to "
            f"{percent(max(values))}, with a mean of {percent(fmean(values))}."
        )
    return (
        f"{text} In {counted(sum(map(replay.was_ever_unsafe, trials)), 'trial')} a threshold was "
        f"ever {wrong_side(truth.risk)} the target; the guarantee allows a chance of "
        f"{exact_percent(1 - replay.settings.confidence)} in each."
    )


def _fewest_events(replay: Replay) -> int:
    """With fewer events, a run of no errors is too likely at the target to rule the target out."""
    return math.ceil(
        math.log1p(-replay.settings.confidence) / math.log1p(-replay.truth.risk.target)
    )


def _is_infeasible(replay: Replay) -> bool:
    """Whether the model is at fault, rather than the amount of data."""
    truth = replay.truth
    return not truth.is_useful(truth.best) and truth.rows >= _fewest_events(replay)


def _easier_target(replay: Replay) -> str:
    return "a higher --target-risk" if replay.truth.risk.at_least is None else "a lower --at-least"


def _advice(replay: Replay) -> str:
    settings = replay.settings
    fewest = _fewest_events(replay)
    remedies = [_easier_target(replay)]
    if settings.max_labels and all(t.last.labels >= settings.max_labels for t in replay.main):
        remedies.insert(0, "a higher --max-labels")
    elif not settings.trials:
        remedies[:0] = ["a longer file"] + ["--trials"] * (not replay.has_several_thresholds)
        if settings.share_labelled < 1:
            remedies[:0] = [
                "--policy all, which uses every label in the file,",
                "a higher --budget",
            ]
    return (
        f"Proving this target takes at least {counted(fewest, 'event')} that count toward the "
        f"risk, even if none is an error, and usually many times that. Try {' or '.join(remedies)}."
    )


def _track_headline(outcome: ReplayOutcome) -> str:
    truth = outcome.replay.truth
    served = outcome.served["track"]
    labels = _labels_text(outcome.replay)
    if served.safe_end_share == 1:
        return f"Tracking served the safe end throughout, with {labels}."
    if served.risk is None:
        return f"No row counted toward the {short_name(truth.risk)} in tracking, with {labels}."
    side = wrong_side(truth.risk) if served.risk > truth.risk.target else "against"
    measure = short_name(truth.risk)
    article = "an" if measure[0] in "aeiou" else "a"
    return (
        f"Tracking served {article} {measure} of {stated_percent(truth.risk, served.risk)}, "
        f"{side} a target of {target_percent(truth.risk)}, with {labels}."
    )


def _track_findings(outcome: ReplayOutcome) -> list[str]:
    replay = outcome.replay
    served = outcome.served["track"]
    truth = replay.truth
    [trial] = replay.main
    start = threshold_text(trial.steps[0].threshold)
    if trial.steps[0].threshold == truth.safe_end:
        start = "the safe end (--initial-threshold sets another start)"
    cost = ""
    name = cost_name(truth.risk)
    if name:
        cost = (
            f" The cost, as the {name}, was {cost_text(truth, served.cost)}, against "
            f"{cost_text(truth, outcome.served[HINDSIGHT].cost)} for the best fixed threshold in "
            "hindsight."
        )
    said = [
        *_proven(replay),
        f"The threshold for the rule `{truth.risk.rule}` began at {start} and ended at "
        f"{threshold_text(trial.last.threshold)}.",
        "Each row is counted by its label in the file, at the threshold that it was served with. "
        f"In the worst tenth of the rows the {short_name(truth.risk)} was "
        f"{stated_percent(truth.risk, served.worst_tenth)}, and "
        f"{percent(served.safe_end_share)} of the rows were served at the safe end.{cost}",
        _promise(replay, served.denominator_share),
    ]
    if not truth.is_useful(truth.best) and not replay.findings.fault:
        said.append("Even with every label known, no useful fixed threshold meets the target.")
    return [
        *said,
        *incidents(replay),
        "The guarantee holds for rows in any order. It is about the average over time, and not "
        "about any one threshold, so do not serve the last threshold as a fixed one.",
    ]


def _proven(replay: Replay) -> Iterator[str]:
    """What the calibrator itself can say of the rows that it served."""
    risk = replay.truth.risk
    progress = replay.main[0].state.progress
    if progress.answer_bias and replay.settings.has_exclusions:
        yield explain(progress.answer_bias)
        return
    served = served_part(progress)
    since = " since its last drift alarm" if progress.before_alarm else ""
    sentences = [describe_served(risk, served, replay.confidence), *describe_gaps(served)]
    yield f"The calibrator knows only the labels that it asked for{since}. {' '.join(sentences)}"
    if progress.before_alarm:
        yield describe_before_alarm(risk, progress.before_alarm, replay.confidence)


def _promise(replay: Replay, denominator_share: float) -> str:
    settings = replay.settings
    progress = replay.main[0].state.progress
    if any(step.is_held and step.rows for step in replay.main[0].steps):
        return "While a limit holds the threshold, tracking promises nothing of the risk served."
    has_exclusions = settings.has_exclusions
    if has_exclusions:
        denominator_share *= 1 - settings.label_loss
    limit = present_limit(
        replay.truth.risk,
        replace(progress, denominator_share=denominator_share),
        settings.budget,
        settings.horizon,
        has_exclusions=has_exclusions,
        max_weight=settings.max_weight,
    )
    used = f"The run ended with {percent(progress.allowance_used)} of its allowance in use."
    if limit is None:
        return used
    return f"{describe_limit(replay.truth.risk, limit, replay.confidence)} {used}"
