"""What went wrong during a replay, and what its guarantee covers."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from rcps_ops._util.text import counted
from rcps_ops.evaluation.annotator import label_wait
from rcps_ops.evaluation.replay.outcome import BandOutcome, ReplayOutcome
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.replay.tables import figures_text
from rcps_ops.presentation.wording import (
    bound_percent,
    percent,
    rule_text,
    short_name,
    threshold_text,
)


def share_left_out(replay: Replay, trials: list[Trial]) -> float:
    """The share of requests whose rows the risk leaves out."""
    if not replay.settings.has_exclusions:
        return 0.0
    awaited = sum(trial.last.labels + trial.last.reviewed for trial in trials)
    return sum(trial.last.lost for trial in trials) / max(awaited, 1)


def reviews(replay: Replay) -> Iterator[str]:
    """The free labels, and what they saved."""
    if not replay.without_reviews:
        return
    truth = replay.truth
    free = sum(trial.last.reviewed for trial in replay.main)
    share = percent(free / max(sum(trial.last.rows for trial in replay.main), 1))
    each = " a trial" * (len(replay.main) > 1)
    text = (
        f"Reviewers gave {counted(round(free / len(replay.main)), 'free label')}{each}, for "
        f"{share} of the events."
    )
    saving = replay.saving()
    if saving:
        text += (
            f" With them, the threshold {threshold_text(saving.threshold)} was certified after "
            f"{counted(saving.labels, 'paid label')}. Without them, it took "
            f"{saving.labels_without_reviews:,}."
        )
    elif replay.settings.mode == "track":
        own, other = (
            bound_percent(truth.risk, trial.state.progress.settled_risk_bound)
            for trial in (*replay.main, *replay.without_reviews)
        )
        text += (
            f" The bound on the {short_name(truth.risk)} served is {own} with them. Without them "
            f"it is {other}, from {counted(replay.without_reviews[0].last.labels, 'paid label')}."
        )
    elif not any(trial.last.is_certified for trial in replay.without_reviews):
        text += " Without them, no threshold was certified."
    yield text


def time_at_limit(replay: Replay) -> Iterator[str]:
    """For how long a limit held the first threshold where nothing is promised."""
    held = sum(
        following.rows - step.rows
        for trial in replay.main
        for step, following in pairwise(trial.steps)
        if step.is_held
    )
    if held:
        share = percent(held / sum(trial.last.rows for trial in replay.main))
        yield (
            f"For {share} of the events, a limit held the threshold where nothing is promised of "
            "it. The figures count those events too."
        )


def initial_threshold_fate(replay: Replay) -> Iterable[str]:
    """In certify, how long the user's own threshold was served."""
    initial = replay.settings.initial_threshold
    if initial is None:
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
    lost = sum(trial.last.lost for trial in trials)
    if settings.missing_labels == "negative":
        wait = counted(label_wait(settings.label_delay, settings.label_timeout), "event")
        yield f"Only positives were reported, and silence for {wait} meant the negative class."
        if lost:
            yield (
                f"Positives that were lost or too late{in_all}, and so passed for negatives: "
                f"{lost:,}. The guarantee is about the labels as they were reported."
            )
    elif lost:
        treated = "is left out" if settings.has_exclusions else "as the worst answer"
        yield f"Labels lost{in_all}: {lost:,}. Each counts as spent, and {treated}."
    if settings.has_exclusions:
        yield (
            f"With --missing-labels {settings.missing_labels}, the guarantee covers answered rows "
            f"only, and {percent(share_left_out(replay, trials))} of the requests were left out. "
            "Here labels are lost at random. If annotators skip the hard cases, all events "
            "together can miss the target."
        )
    skipped = sum(trial.last.skipped for trial in trials)
    if skipped:
        yield (
            f"Rows skipped{in_all} while too many requests were open, as they would be in "
            f"the service: {skipped:,}. No guarantee covers them."
        )
    short = sum(trial.last.labels != settings.max_labels for trial in trials)
    if settings.trials and short:
        yield f"{counted(short, 'trial')} stopped short of --max-labels: too few were asked for."
    alarmed = sum(bool(trial.alarms) for trial in trials)
    if alarmed and len(trials) == 1:
        alarms = trials[0].alarms
        events = ", ".join(f"{step.rows:,}" for step in alarms)
        yield (
            f"{counted(len(alarms), 'drift alarm')}, by event {events}: the served threshold "
            "appeared to miss the target, so calibration began again from the safe end."
        )
        start = alarms[-1].rows
        last = trials[0].last
        if settings.in_order and start < last.rows:
            since = figures_text(replay.truth_between(start, last.rows), last.threshold)
            yield (
                f"The final threshold rests on the {counted(last.rows - start, 'row')} since "
                f"then. There {since}."
            )
    elif alarmed:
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


def several_thresholds(outcome: ReplayOutcome) -> Iterator[str]:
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
        rest = overall - sum(own)
        if rest:
            text += f" Only the threshold for all rows covers the other {counted(rest, 'row')}."
        yield text
    if outcome.bands:
        yield from _band(outcome, outcome.bands[0])


def _band(outcome: ReplayOutcome, found: BandOutcome) -> Iterator[str]:
    replay = outcome.replay
    band = found.band
    approved = "above" if replay.truth.risk.lower_is_positive else "below"
    blocked = "below" if replay.truth.risk.lower_is_positive else "above"
    yield (
        f"As a three-way decision, scores {approved} the threshold for {band.approve} are "
        f"approved, scores {blocked} the threshold for {band.block} are blocked, and the rest go "
        f"to review: {percent(found.review_share)} of the rows."
    )
    # If the blocking threshold flags more, fewer positives pass it, so it meets both targets.
    block = replay.truths[band.block]
    sign = -1 if block.risk.lower_is_positive else 1
    is_possible = sign * block.best < sign * replay.truths[band.approve].best
    on_file = f"With every label known, {'one' if is_possible else 'none'} does on this file."
    if replay.settings.mode == "track":
        yield f"Tracking does not look for one threshold that meets both targets. {on_file}"
    elif band.common_threshold is None:
        yield f"No single threshold was found to meet both targets. {on_file}"
    else:
        rule = rule_text(block.risk.rule, band.common_threshold)
        yield (
            f"The two thresholds have crossed, so one rule is certified for both targets: `{rule}`."
        )
