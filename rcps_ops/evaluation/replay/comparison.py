"""The policies, or the modes, of a replay side by side."""

from statistics import median_low

from rcps_ops.evaluation.replay.formatting import (
    cost_text,
    figures_of,
    measure_name,
    percent,
    stated_text,
    threshold_text,
    wrong_side,
)
from rcps_ops.evaluation.replay.outcome import FIXED, HINDSIGHT, Outcome
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.served import cost_name


def served_comparison(outcome: Outcome) -> list[list[str]]:
    """A header, then a row for each mode and each fixed threshold."""
    truth = outcome.replay.truth
    cost = cost_name(truth.risk)
    header = ["", f"{measure_name(truth)} as served", "worst tenth", "at safe end"]
    rows = [header + ([cost] if cost else [])]
    for name, served in outcome.served.items():
        rows.append(
            [
                name,
                stated_text(truth, served.risk),
                stated_text(truth, served.worst_tenth),
                percent(served.safe_end_share),
                *([cost_text(truth, served.cost)] if cost else []),
            ]
        )
    return rows


def describe_fixed(outcome: Outcome) -> str:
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


def comparison(replay: Replay) -> list[list[str]]:
    """A header, then a row for each policy."""
    truth = replay.truth
    measure, *others = figures_of(truth, truth.safe_end)
    header = ["policy", "labels", "events", "threshold", f"{measure} on file", *others]
    rows = [[*header, f"ever {wrong_side(truth)} target", "drift alarms"]]
    for policy, trials in replay.trials.items():
        threshold = replay.median_threshold(trials)
        unsafe = sum(map(replay.was_ever_unsafe, trials))
        rows.append(
            [
                policy,
                f"{median_low(trial.last.labels for trial in trials):,}",
                f"{median_low(trial.last.events for trial in trials):,}",
                threshold_text(threshold),
                *figures_of(truth, threshold).values(),
                f"{unsafe} of {len(trials)}" if len(trials) > 1 else "yes" if unsafe else "no",
                str(sum(len(trial.alarms) for trial in trials)),
            ]
        )
    return rows
