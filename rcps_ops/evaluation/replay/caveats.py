"""What went wrong during a replay, and what its guarantee covers."""

from collections.abc import Iterable

from rcps_ops._util.text import counted
from rcps_ops.evaluation.replay.formatting import (
    figures_text,
)
from rcps_ops.evaluation.replay.run import Replay


def incidents(replay: Replay) -> Iterable[str]:
    """Lost labels, skipped rows, short trials and drift alarms."""
    settings, trials = replay.settings, replay.main
    in_all = " in all" if len(trials) > 1 else ""
    if lost := sum(trial.last.lost for trial in trials):
        yield f"Labels lost{in_all}: {lost:,}. Each counts as spent, and as the worst answer."
    if skipped := sum(trial.last.skipped for trial in trials):
        yield (
            f"Rows skipped{in_all} while too many requests were open, as they would be in "
            f"the service: {skipped:,}."
        )
    if settings.trials and (short := sum(t.last.labels != settings.max_labels for t in trials)):
        yield f"{counted(short, 'trial')} stopped short of --max-labels: too few were asked for."
    if len(trials) == 1 and (alarms := trials[0].alarms):
        events = ", ".join(f"{step.rows:,}" for step in alarms)
        yield (
            f"{counted(len(alarms), 'drift alarm')}, by event {events}: the served threshold "
            "appeared to miss the target, so calibration began again from the safe end."
        )
        if settings.in_order and (start := alarms[-1].rows) < (last := trials[0].last).rows:
            since = figures_text(replay.truth_between(start, last.rows), last.threshold)
            yield (
                f"The final threshold rests on the {counted(last.rows - start, 'row')} since "
                f"then. There {since}."
            )
    elif alarmed := sum(bool(trial.alarms) for trial in trials):
        yield f"{counted(alarmed, 'trial')} raised a drift alarm and began again."


def scope(replay: Replay) -> str:
    """The events for which the threshold is certified."""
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
            "distribution, which a sorted or drifting file is not. The figures on this file mix "
            "the rows before and after any shift."
        )
    return (
        "The guarantee covers new events if the rows are independent draws from the same traffic. "
        "The figures on this file are estimates for that traffic."
    )
