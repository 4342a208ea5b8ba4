"""The policies of a replay side by side."""

from statistics import median_low

from rcps_ops.evaluation.replay.formatting import (
    figures_of,
    threshold_text,
    wrong_side,
)
from rcps_ops.evaluation.replay.run import Replay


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
