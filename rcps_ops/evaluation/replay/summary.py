"""A replay's result, as sentences, as a table and as JSON."""

import math
from collections.abc import Iterable
from statistics import fmean, median_low
from typing import Any

from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.evaluation.replay.risk_curve import RiskCurve
from rcps_ops.evaluation.replay.run import Replay, Trial

_MEANINGS = {
    "false_positive": "the share of all events that are flagged and negative",
    "false_negative": "the share of all events that pass and are positive",
    "false_positive_rate": "the share of negatives that are flagged",
    "false_negative_rate": "the share of positives that pass",
    "false_discovery_rate": "the share of flagged events that are negative",
    "miscoverage": "the share of events whose set lacks the true class",
    "missed_labels": "the mean share of an item's true labels left out of its set",
    "interval_miscoverage": "the share of true values outside the interval",
    "selective_error": "the error rate among the events that are answered",
}


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def _exact_percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"


def threshold_text(threshold: float) -> str:
    """Every digit, since a rounded threshold is not the one that was certified."""
    return f"{threshold * math.inf}" if abs(threshold) >= ENDLESS else f"{threshold:.15g}"


def effect_text(truth: RiskCurve, effect: float | None) -> str:
    if effect is None or effect >= ENDLESS**0.5:
        return "unbounded" if effect else "unknown"
    is_share = (truth.effect_name or "").startswith("share")
    return percent(effect) if is_share else f"{float(f'{effect:.4g}'):,.12g}"


def typical(truth: RiskCurve, trials: list[Trial]) -> float:
    """The median final threshold, or the safer of the middle two."""
    toward_safety = 1 if truth.safe_end > truth.risk.thresholds[0] else -1
    ranked = sorted((trial.last.threshold for trial in trials), key=lambda t: toward_safety * t)
    return ranked[len(ranked) // 2]


def _ever_unsafe(truth: RiskCurve, trial: Trial) -> bool:
    return not all(truth.meets_target(step.threshold) for step in trial.steps)


def _on_file(truth: RiskCurve, threshold: float) -> str:
    text = f"its risk is {percent(truth.risk_of(threshold))}"
    if truth.effect_name:
        text += f" and the {truth.effect_name} is {effect_text(truth, truth.effect_of(threshold))}"
    return text


def headline(replay: Replay) -> str:
    truth, trials = replay.truth, replay.main
    threshold = typical(truth, trials)
    labels = counted(median_low(trial.last.labels for trial in trials), "label")
    if not truth.is_useful(threshold):
        if trials[0].alarms and len(trials) == 1:
            return "No threshold is certified since the last drift alarm."
        if _is_out_of_reach(replay):
            return "No useful threshold meets the target on this file, so none is certified."
        most = " in half of the trials or more" if len(trials) > 1 else ""
        return f"Too little data: no useful threshold is certified after {labels}{most}."
    if len(trials) > 1:
        return f"Median threshold {threshold_text(threshold)}, certified with {labels}."
    miss = "" if truth.meets_target(threshold) else ", but above the target on this file"
    return f"Threshold {threshold_text(threshold)}, certified with {labels}{miss}."


def method(replay: Replay) -> str:
    settings, truth, trials = replay.settings, replay.truth, replay.main
    risk, policy = truth.risk, settings.policies[0]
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
    budget = "" if policy == "all" else f" with a budget of {_exact_percent(settings.budget)}"
    text = (
        f"The aim is to hold {_MEANINGS.get(risk.name, f'the mean loss of {risk.name}')} at or "
        f"below {_exact_percent(risk.target)}, with {_exact_percent(settings.confidence)} "
        f"confidence. The policy {policy}{budget} made {how}."
    )
    if settings.label_delay:
        text += f" Labels came {counted(settings.label_delay, 'event')} late on average."
    return text


def findings(replay: Replay) -> list[str]:
    truth, trials = replay.truth, replay.main
    threshold = typical(truth, trials)
    if truth.is_useful(threshold):
        said = [f"Its rule is `{truth.risk.rule}`. On this file {_on_file(truth, threshold)}."]
    else:
        said = [
            f"The service would publish {threshold_text(threshold)} for the rule "
            f"`{truth.risk.rule}`, which decides every row as the safe end of the scale does."
        ]
    if truth.is_useful(truth.best):
        said.append(
            f"With every label known and no margin for chance, the threshold would be "
            f"{threshold_text(truth.best)}: {_on_file(truth, truth.best)}."
        )
    elif _is_out_of_reach(replay):
        said.append(
            "Even with every label known, no useful threshold meets the target on this file. "
            "Raise --target-risk, or improve the model."
        )
    if len(trials) > 1:
        risks = [truth.risk_of(trial.last.threshold) for trial in trials]
        useful = sum(truth.is_useful(trial.last.threshold) for trial in trials)
        said.append(
            f"{useful} of {len(trials)} trials ended on a useful threshold. The final risk ran "
            f"from {percent(min(risks))} to {percent(max(risks))}, with a mean of "
            f"{percent(fmean(risks))}. In {sum(_ever_unsafe(truth, trial) for trial in trials)} "
            "of them a threshold was ever above the target; the guarantee allows a chance of "
            f"{_exact_percent(1 - replay.settings.confidence)} in each."
        )
    elif not replay.settings.in_order and not truth.meets_target(threshold):
        said.append(
            "The certified threshold is above the target on this file, so do not serve it. The "
            f"guarantee allows such a miss in {_exact_percent(1 - replay.settings.confidence)} "
            "of runs: --trials shows how rare it is, and a higher --confidence makes it rarer."
        )
    if not truth.is_useful(threshold) and not _is_out_of_reach(replay):
        said.append(_advice(replay))
    return [*said, *_mishaps(replay), _meaning(replay)]


def _fewest_events(replay: Replay) -> int:
    """With fewer, a run of no errors is too likely at the target to rule the target out."""
    return math.ceil(
        math.log1p(-replay.settings.confidence) / math.log1p(-replay.truth.risk.target)
    )


def _is_out_of_reach(replay: Replay) -> bool:
    """Whether the model is at fault, rather than the amount of data."""
    truth = replay.truth
    return not truth.is_useful(truth.best) and truth.rows >= _fewest_events(replay)


def _advice(replay: Replay) -> str:
    settings, fewest = replay.settings, _fewest_events(replay)
    remedies = ["a higher --target-risk"]
    if settings.max_labels and all(t.last.labels >= settings.max_labels for t in replay.main):
        remedies.insert(0, "a higher --max-labels")
    elif not settings.trials:
        remedies[:0] = ["a longer file", "--trials"]
        if settings.budget < 1 and settings.policies[0] != "all":
            remedies.insert(0, "a higher --budget")
    return (
        f"Proving this target takes at least {counted(fewest, 'event')} that count toward the "
        f"risk, even if none is an error, and usually many times that. Try {' or '.join(remedies)}."
    )


def _mishaps(replay: Replay) -> Iterable[str]:
    settings, trials = replay.settings, replay.main
    in_all = " in all" if len(trials) > 1 else ""
    if lost := sum(trial.last.lost for trial in trials):
        yield f"Labels lost{in_all}: {lost:,}. Each counts as spent, and as the worst answer."
    if passed_over := sum(trial.last.passed_over for trial in trials):
        yield (
            f"Rows passed over{in_all} while too many requests were open, as they would be in "
            f"the service: {passed_over:,}."
        )
    if settings.trials and (short := sum(t.last.labels != settings.max_labels for t in trials)):
        yield f"{counted(short, 'trial')} stopped short of --max-labels: too few were asked for."
    if len(trials) == 1 and (alarms := trials[0].alarms):
        events = ", ".join(f"{step.rows:,}" for step in alarms)
        yield (
            f"{counted(len(alarms), 'drift alarm')}, by event {events}: the served threshold's "
            "risk appeared to be above the target, so calibration began again from the safe end."
        )
        if settings.in_order and (start := alarms[-1].rows) < (last := trials[0].last).rows:
            yield (
                f"The final threshold rests on the {counted(last.rows - start, 'row')} since "
                f"then. There {_on_file(replay.truth_between(start, last.rows), last.threshold)}."
            )
    elif alarmed := sum(bool(trial.alarms) for trial in trials):
        yield f"{counted(alarmed, 'trial')} raised a drift alarm and began again."


def _meaning(replay: Replay) -> str:
    settings, rows = replay.settings, replay.truth.rows
    if settings.trials:
        text = (
            "Here the file stands for the whole population, so these thresholds are certified "
            "for the file alone. They show what to expect of traffic like it."
        )
        if (settings.max_labels or 0) > rows:
            text += f" The file has fewer rows ({rows:,}) than a trial has labels: a rough guide."
        return text
    if settings.in_order:
        return (
            "The guarantee needs the rows since the last alarm to be independent draws from one "
            "distribution, which a sorted or drifting file is not. The risk on this file mixes "
            "the rows before and after any shift."
        )
    return (
        "The guarantee covers new events if the rows are independent draws from the same traffic. "
        "The risk on this file is an estimate of theirs."
    )


def comparison(replay: Replay) -> list[list[str]]:
    """A header, then a row a policy."""
    truth = replay.truth
    header = ["policy", "labels", "events", "threshold", "risk on file", truth.effect_name]
    rows = [[*filter(None, header), "ever above target", "drift alarms"]]
    for policy, trials in replay.trials.items():
        threshold = typical(truth, trials)
        effect = [effect_text(truth, truth.effect_of(threshold))] if truth.effect_name else []
        unsafe = sum(_ever_unsafe(truth, trial) for trial in trials)
        rows.append(
            [
                policy,
                f"{median_low(trial.last.labels for trial in trials):,}",
                f"{median_low(trial.last.events for trial in trials):,}",
                threshold_text(threshold),
                percent(truth.risk_of(threshold)),
                *effect,
                f"{unsafe} of {len(trials)}" if len(trials) > 1 else "yes" if unsafe else "no",
                str(sum(len(trial.alarms) for trial in trials)),
            ]
        )
    return rows


def as_json(replay: Replay) -> dict[str, Any]:
    settings, truth = replay.settings, replay.truth

    def on_file(threshold: float) -> dict[str, Any]:
        return {
            "threshold": threshold,
            "risk_on_file": truth.risk_of(threshold),
            "effect": truth.effect_of(threshold),
        }

    def describe(trial: Trial) -> dict[str, Any]:
        last = trial.last
        uncertified = "drifted" if trial.alarms else "warming_up"
        return on_file(last.threshold) | {
            "rule": truth.risk.rule,
            "status": uncertified if last.threshold == truth.safe_end else "certified",
            "events": last.events,
            "labels": last.labels,
            "lost_labels": last.lost,
            "passed_over": last.passed_over,
            "ever_above_target": _ever_unsafe(truth, trial),
            "drift_alarms": [step.rows for step in trial.alarms],
        }

    by_policy = {policy: list(map(describe, trials)) for policy, trials in replay.trials.items()}
    return {
        "rows": truth.rows,
        "risk": truth.risk.name,
        "target_risk": truth.risk.target,
        "confidence": settings.confidence,
        "budget": settings.budget,
        "policy": settings.policies[0],
        "seed": settings.seed,
        "effect_name": truth.effect_name,
        "best_on_file": on_file(truth.best),
        "trials": by_policy.pop(settings.policies[0]),
        "compared": by_policy,
    }
