"""What went wrong during a replay, and what its guarantee covers."""

from collections.abc import Iterable, Iterator

from rcps_ops._util.text import counted
from rcps_ops.evaluation.replay.outcome import BandOutcome, Outcome
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.replay.tables import figures_text
from rcps_ops.presentation.wording import percent, threshold_text


def share_left_out(replay: Replay, trials: list[Trial]) -> float:
    """The share of requests whose rows the risk leaves out."""
    if replay.settings.missing_labels == "error":
        return 0.0
    return sum(t.last.lost for t in trials) / max(sum(t.last.labels for t in trials), 1)


def initial_threshold_fate(replay: Replay) -> Iterable[str]:
    """In certify, how long the user's own threshold was served."""
    if (initial := replay.settings.initial_threshold) is None:
        return
    replaced = [
        next(step for step in trial.steps if not replay.serves_initial(step))
        for trial in replay.main
        if not all(map(replay.serves_initial, trial.steps))
    ]
    text = (
        f"The initial threshold {threshold_text(initial)} is served, with no guarantee, until a "
        "certified threshold is as useful or the labels show it to miss the target."
    )
    if len(replay.main) > 1:
        text += f" It was replaced in {len(replaced)} of {len(replay.main)} trials."
    elif replaced:
        text += (
            f" It was replaced after {counted(replaced[0].rows, 'row')}. On this file "
            f"{figures_text(replay.truth, initial)} at that threshold."
        )
    yield text


def incidents(replay: Replay) -> Iterable[str]:
    """Lost labels, skipped rows, short trials and drift alarms."""
    settings = replay.settings
    trials = replay.main
    in_all = " in all" if len(trials) > 1 else ""
    if lost := sum(trial.last.lost for trial in trials):
        treated = "as the worst answer" if settings.missing_labels == "error" else "is left out"
        yield f"Labels lost{in_all}: {lost:,}. Each counts as spent, and {treated}."
    if settings.missing_labels != "error":
        yield (
            f"With --missing-labels {settings.missing_labels}, the guarantee covers answered rows "
            f"only, and {percent(share_left_out(replay, trials))} of the requests were left out. "
            "Here labels are lost at random. If annotators skip the hard cases, all events "
            "together can miss the target."
        )
    if unlabelled := replay.data.unlabelled_rows:
        share = percent(unlabelled / (unlabelled + replay.truth.rows))
        yield f"Rows with an empty label, left out before the run: {unlabelled:,} ({share})."
    if skipped := sum(trial.last.skipped for trial in trials):
        yield (
            f"Rows skipped{in_all} while too many requests were open, as they would be in "
            f"the service: {skipped:,}. No guarantee covers them."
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
    settings = replay.settings
    rows = replay.truth.rows
    if settings.trials:
        text = (
            "Here the file stands for the whole population, so these thresholds are certified "
            "for the file alone. They show what to expect of traffic like it."
        )
        if (settings.max_labels or 0) > rows:
            text += f" The file has fewer rows ({rows:,}) than a trial has labels: a rough guide."
        return text
    if settings.in_order and replay.main[0].state.progress.is_dependent:
        return (
            "In this order the scores are plainly not independent draws: they come in runs, in "
            "cycles or with a trend. So the guarantee of certify does not hold for such a stream. "
            "Use --mode track, whose guarantee holds in any order."
        )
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


def several_thresholds(outcome: Outcome) -> Iterator[str]:
    replay = outcome.replay
    settings = replay.settings
    if not outcome.thresholds:
        return
    judged = "the thresholds that they were served with" if settings.in_order else "the final ones"
    yield (
        f"The {len(outcome.thresholds)} thresholds share one budget, and one label can serve "
        f"several. The figures above are for {replay.truth.risk.stated_name} over all rows. In "
        f"the table of thresholds, rows are judged at {judged}."
    )
    if settings.segments:
        scope = "all segments together" if settings.joint_confidence else "each segment on its own"
        text = (
            f"The confidence holds for {scope}. The column `under overall` gives a segment's "
            "figure under the threshold for all rows, which promises nothing within a segment."
        )
        overall, *own = (
            each.own.rows if each.own else 0
            for each in outcome.thresholds[: len(settings.segments) + 1]
        )
        if rest := overall - sum(own):
            text += f" Only the threshold for all rows covers the other {counted(rest, 'row')}."
        yield text
    if outcome.bands:
        yield from _band(outcome, outcome.bands[0])


def _band(outcome: Outcome, found: BandOutcome) -> Iterator[str]:
    replay = outcome.replay
    band = found.band
    yield (
        f"As a three-way decision, scores below the threshold for {band.approve} are approved, "
        f"scores above the threshold for {band.block} are blocked, and the rest go to review: "
        f"{percent(found.review_share)} of the rows."
    )
    # A flag above the lower threshold misses no more positives than a flag from the higher one.
    is_possible = replay.truths[band.block].best < replay.truths[band.approve].best
    on_file = f"With every label known, {'one' if is_possible else 'none'} does on this file."
    if replay.settings.mode == "track":
        yield f"Tracking does not look for one threshold that meets both targets. {on_file}"
    elif band.common_threshold is None:
        yield f"No single threshold was found to meet both targets. {on_file}"
    else:
        yield (
            f"The two thresholds have crossed, so one rule is certified for both targets: "
            f"`score > {threshold_text(band.common_threshold)}`."
        )
