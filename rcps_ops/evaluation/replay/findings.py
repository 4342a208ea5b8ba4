"""The result of certify in sentences: the aim, the threshold, and what to try if there is none."""

import math
from statistics import fmean, median_low

from rcps_ops._util.text import counted
from rcps_ops.evaluation.replay.caveats import incidents, initial_threshold_fate, scope
from rcps_ops.evaluation.replay.formatting import (
    aim_text,
    exact_percent,
    figures_text,
    measure_name,
    percent,
    threshold_text,
    wrong_side,
)
from rcps_ops.evaluation.replay.run import Replay


def headline(replay: Replay) -> str:
    truth, trials = replay.truth, replay.main
    threshold = replay.median_threshold(trials)
    labels = counted(median_low(trial.last.labels for trial in trials), "label")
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
    return f"{text}, but {wrong_side(truth)} the target on this file."


def _ends_on_initial(replay: Replay) -> bool:
    threshold = replay.median_threshold(replay.main)
    lasts = (trial.last for trial in replay.main)
    return any(last.threshold == threshold and replay.serves_initial(last) for last in lasts)


def method(replay: Replay) -> str:
    settings, truth, trials = replay.settings, replay.truth, replay.main
    policy = settings.policies[0]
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
    budget = "" if policy == "all" else f" with a budget of {exact_percent(settings.budget)}"
    aims = " and ".join(map(aim_text, replay.truths.values()))
    aims += ", each by a threshold of its own" * (len(replay.truths) > 1)
    text = (
        f"The aim is to hold {aims}, with "
        f"{exact_percent(settings.confidence)} confidence. {replay.data.describe_columns()} "
        f"The policy {policy}{budget} made {how}."
    )
    if settings.label_delay:
        text += f" Labels came {counted(settings.label_delay, 'event')} late on average."
    return text


def findings(replay: Replay) -> list[str]:
    truth, trials = replay.truth, replay.main
    threshold = replay.median_threshold(trials)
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
    elif _is_infeasible(replay):
        said.append(
            "Even with every label known, no useful threshold meets the target on this file. "
            f"Try {_easier_target(replay)}, or improve the model."
        )
    if len(trials) > 1:
        said.append(_spread(replay))
    elif _ends_on_initial(replay):
        if not truth.meets_target(threshold):
            said.append("The initial threshold misses the target on this file.")
    elif not replay.settings.in_order and not truth.meets_target(threshold):
        said.append(
            "The certified threshold misses the target on this file, so do not serve it. The "
            f"guarantee allows that in {exact_percent(1 - replay.settings.confidence)} of runs: "
            "--trials shows how rare it is, and a higher --confidence makes it rarer."
        )
    if not truth.is_useful(threshold) and not _is_infeasible(replay):
        said.append(_advice(replay))
    return [*said, *initial_threshold_fate(replay), *incidents(replay), scope(replay)]


def _spread(replay: Replay) -> str:
    truth, trials = replay.truth, replay.main
    finals = [trial.last.threshold for trial in trials if trial.last.is_certified]
    values = [truth.stated_of(final) for final in finals if truth.is_useful(final)]
    text = f"{len(values)} of {len(trials)} trials ended on a useful threshold."
    if values:
        text += (
            f" Their final {measure_name(truth)} ran from {percent(min(values))} to "
            f"{percent(max(values))}, with a mean of {percent(fmean(values))}."
        )
    return (
        f"{text} In {counted(sum(map(replay.was_ever_unsafe, trials)), 'trial')} a threshold was "
        f"ever {wrong_side(truth)} the target; the guarantee allows a chance of "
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
    settings, fewest = replay.settings, _fewest_events(replay)
    remedies = [_easier_target(replay)]
    if settings.max_labels and all(t.last.labels >= settings.max_labels for t in replay.main):
        remedies.insert(0, "a higher --max-labels")
    elif not settings.trials:
        remedies[:0] = ["a longer file"] + ["--trials"] * (not replay.has_several_thresholds)
        if settings.budget < 1 and settings.policies[0] != "all":
            remedies[:0] = [
                "--policy all, which uses every label in the file,",
                "a higher --budget",
            ]
    return (
        f"Proving this target takes at least {counted(fewest, 'event')} that count toward the "
        f"risk, even if none is an error, and usually many times that. Try {' or '.join(remedies)}."
    )
