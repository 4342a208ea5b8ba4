"""The result of a replay in the mode `track`, in sentences."""

from rcps_ops._util.text import counted
from rcps_ops.core.settings import Settings as CalibratorSettings
from rcps_ops.evaluation.allowance_words import describe_allowance
from rcps_ops.evaluation.replay.caveats import incidents
from rcps_ops.evaluation.replay.formatting import (
    cost_text,
    exact_percent,
    measure_name,
    percent,
    stated_text,
    threshold_text,
    wrong_side,
)
from rcps_ops.evaluation.replay.outcome import HINDSIGHT, Outcome
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.served import cost_name


def headline(outcome: Outcome) -> str:
    truth, served, [trial] = outcome.replay.truth, outcome.served["track"], outcome.replay.main
    labels = counted(trial.last.labels, "label")
    if served.safe_end_share == 1:
        return f"Tracking served the safe end throughout, with {labels}."
    if served.risk is None:
        return f"No row counted toward the {measure_name(truth)} in tracking, with {labels}."
    side = wrong_side(truth) if served.risk > truth.risk.target else "against"
    article = "an" if measure_name(truth)[0] in "aeiou" else "a"
    return (
        f"Tracking served {article} {measure_name(truth)} of {stated_text(truth, served.risk)}, "
        f"{side} a target of {exact_percent(truth.risk.stated_target)}, with {labels}."
    )


def findings(outcome: Outcome) -> list[str]:
    replay, served = outcome.replay, outcome.served["track"]
    truth, [trial] = replay.truth, replay.main
    start = threshold_text(trial.steps[0].threshold)
    if replay.settings.initial_threshold is None:
        start = "the safe end (--initial-threshold sets another start)"
    cost = ""
    if name := cost_name(truth.risk):
        cost = (
            f" The cost, as the {name}, was {cost_text(truth, served.cost)}, against "
            f"{cost_text(truth, outcome.served[HINDSIGHT].cost)} for the best fixed threshold in "
            "hindsight."
        )
    said = [
        f"The threshold for the rule `{truth.risk.rule}` began at {start} and ended at "
        f"{threshold_text(trial.last.threshold)}.",
        "Each row is counted by its label in the file, at the threshold that it was served with. "
        f"In the worst tenth of the rows the {measure_name(truth)} was "
        f"{stated_text(truth, served.worst_tenth)}, and {percent(served.safe_end_share)} of the "
        f"rows were served at the safe end.{cost}",
        _bound(replay),
        _promise(replay, served.denominator_share),
    ]
    if not truth.is_useful(truth.best):
        said.append("Even with every label known, no useful fixed threshold meets the target.")
    return [
        *said,
        *incidents(replay),
        "The guarantee holds for rows in any order. It is about the average over time, and not "
        "about any one threshold, so do not serve the last threshold as a fixed one.",
    ]


def _bound(replay: Replay) -> str:
    truth, progress = replay.truth, replay.main[0].state.progress
    return (
        f"From the labels that it asked for, the calibrator estimates the served "
        f"{measure_name(truth)} at {stated_text(truth, progress.served_risk)}, and proves it to be "
        f"{'at most' if truth.risk.at_least is None else 'at least'} "
        f"{stated_text(truth, progress.risk_bound)}. The run ended with "
        f"{percent(progress.allowance_used)} of its allowance of "
        f"{counted(progress.allowance or 0, 'label')} in use."
    )


def _promise(replay: Replay, denominator_share: float) -> str:
    settings, named = replay.settings, len(replay.truths)
    shared = CalibratorSettings(
        confidence=settings.confidence,
        segments=settings.segments,
        joint_confidence=settings.joint_confidence,
    )
    budget = 1.0 if settings.policies[0] == "all" else settings.budget
    # With every label asked for, thresholds have no budget to divide.
    part = 1.0 if budget == 1 else 1 / (named * (2 if settings.segments else 1))
    if settings.missing_labels != "error":
        part *= 1 - settings.label_loss
    return describe_allowance(
        replay.truth.risk,
        budget,
        settings.horizon,
        shared.confidence_of_each(named),
        denominator_share or None,
        budget_part=part,
    )
