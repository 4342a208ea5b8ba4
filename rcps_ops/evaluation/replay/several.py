"""The thresholds of several segments or risks, in sentences and in a table."""

from collections.abc import Iterator

from rcps_ops._util.text import counted, printable
from rcps_ops.evaluation.replay.formatting import (
    measure_name,
    percent,
    stated_text,
    threshold_text,
)
from rcps_ops.evaluation.replay.outcome import BandOutcome, Outcome, ThresholdOutcome

ALL_ROWS = "(all rows)"


def threshold_table(outcome: Outcome, name: str | None) -> list[list[str]]:
    """A header, then a row for each of one risk's thresholds."""
    settings = outcome.replay.settings
    reviews = {each.segment: each.review_share for each in outcome.bands}

    def cells(each: ThresholdOutcome) -> dict[str, str]:
        truth, own, overall, state = each.truth, each.own, each.under_overall, each.state
        measure = measure_name(truth)
        found = {
            "segment": ALL_ROWS if each.key.segment is None else printable(each.key.segment),
            "rows": f"{own.rows if own else 0:,}",
            "labels": f"{state.progress.labels:,}",
            "threshold": threshold_text(state.threshold),
            measure: stated_text(truth, own.risk if own else None),
        }
        if settings.mode == "track":
            found["bound"] = stated_text(truth, state.progress.risk_bound)
        if settings.segments:
            found["under overall"] = stated_text(truth, overall.risk if overall else None)
        if settings.in_order:
            found["at safe end"] = percent(own.safe_end_share if own else None)
        if reviews:
            found["to review"] = percent(reviews[each.key.segment])
        return found if settings.mode == "track" else found | {"status": state.status}

    rows = [cells(each) for each in outcome.thresholds if each.key.name == name]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def findings(outcome: Outcome) -> Iterator[str]:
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
        if settings.mode == "track":
            text += (
                " A segment's bound weighs each row by the segment's share of the budget at that "
                "time."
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
    replay, band = outcome.replay, found.band
    yield (
        f"As a three-way decision, scores below the threshold for {band.approve} are approved, "
        f"scores above the threshold for {band.block} are blocked, and the rest go to review: "
        f"{percent(found.review_share)} of the rows."
    )
    # A flag above the lower threshold misses no more positives than a flag from the higher one.
    is_possible = replay.truths[band.block].best < replay.truths[band.approve].best
    on_file = f"With every label known, {'one' if is_possible else 'none'} does on this file."
    if band.common_threshold is None:
        yield f"No single threshold was found to meet both targets. {on_file}"
    elif replay.settings.mode == "track":
        yield (
            "The two thresholds had crossed at the end, so that "
            f"`score > {threshold_text(band.common_threshold)}` appeared to meet both targets then."
        )
    else:
        yield (
            f"The two thresholds have crossed, so one rule is certified for both targets: "
            f"`score > {threshold_text(band.common_threshold)}`."
        )
