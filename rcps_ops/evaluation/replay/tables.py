"""The tables of a replay, as text."""

from statistics import median_low

from rcps_ops.evaluation.replay.outcome import ReplayOutcome, ThresholdOutcome
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.truth import RiskCurve, cost_name
from rcps_ops.presentation.wording import (
    amount_text,
    bound_percent,
    percent,
    short_name,
    stated_percent,
    threshold_text,
    wrong_side,
)

Rows = list[list[str]]
"""A table, with its header first."""


def cost_text(truth: RiskCurve, cost: float | None) -> str:
    return amount_text(cost_name(truth.risk), cost)


def figures_of(truth: RiskCurve, threshold: float) -> dict[str, str]:
    """What a threshold does on the file, by name. The user's own measure comes first."""
    figures = {short_name(truth.risk): percent(truth.stated_of(threshold))}
    figures |= {name: percent(x) for name, x in truth.precision_and_recall(threshold).items()}
    if truth.effect_name:
        figures[truth.effect_name] = amount_text(truth.effect_name, truth.effect_of(threshold))
    return figures


def threshold_table(outcome: ReplayOutcome, name: str | None) -> Rows:
    """A header, then a row for each of one risk's thresholds."""
    settings = outcome.replay.settings
    labels = "paid and free labels" if outcome.replay.without_reviews else "labels"
    reviews = {each.segment: each.review_share for each in outcome.bands}

    def cells(each: ThresholdOutcome) -> dict[str, str]:
        truth = each.truth
        own = each.own
        overall = each.under_overall
        state = each.state
        measure = short_name(truth.risk)
        found = {
            "segment": each.title,
            "rows": f"{own.rows if own else 0:,}",
            labels: f"{state.progress.labels:,}",
            "threshold": threshold_text(state.threshold),
            measure: stated_percent(truth.risk, own.risk if own else None),
        }
        if settings.mode == "track":
            found["bound"] = bound_percent(truth.risk, state.progress.settled_risk_bound)
        if settings.segments:
            found["under overall"] = stated_percent(truth.risk, overall.risk if overall else None)
        if settings.in_order:
            found["at safe end"] = percent(own.safe_end_share if own else None)
        if reviews:
            found["to review"] = percent(reviews[each.key.segment])
        return found if settings.mode == "track" else found | {"status": state.status}

    rows = [cells(each) for each in outcome.thresholds if each.key.name == name]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def mode_table(outcome: ReplayOutcome) -> Rows:
    """A header, then a row for each mode and each fixed threshold."""
    truth = outcome.replay.truth
    cost = cost_name(truth.risk)
    header = ["", f"{short_name(truth.risk)} as served", "worst tenth", "at safe end"]
    rows = [header + ([cost] if cost else [])]
    for name, served in outcome.served.items():
        rows.append(
            [
                name,
                stated_percent(truth.risk, served.risk),
                stated_percent(truth.risk, served.worst_tenth),
                percent(served.safe_end_share),
                *([cost_text(truth, served.cost)] if cost else []),
            ]
        )
    return rows


def policy_table(replay: Replay) -> Rows:
    """A header, then a row for each policy."""
    truth = replay.truth
    measure, *others = figures_of(truth, truth.safe_end)
    header = ["policy", "labels", "events", "threshold", f"{measure} on file", *others]
    rows = [[*header, f"ever {wrong_side(truth.risk)} target", "drift alarms"]]
    for policy, trials in replay.trials.items():
        threshold = replay.median_threshold(trials)
        unsafe = sum(map(replay.was_ever_unsafe, trials))
        yes_or_no = "yes" if unsafe else "no"
        ever_unsafe = f"{unsafe} of {len(trials)}" if len(trials) > 1 else yes_or_no
        rows.append(
            [
                policy,
                f"{median_low(trial.last.labels for trial in trials):,}",
                f"{median_low(trial.last.events for trial in trials):,}",
                threshold_text(threshold),
                *figures_of(truth, threshold).values(),
                ever_unsafe,
                str(sum(len(trial.alarms) for trial in trials)),
            ]
        )
    return rows


def figures_text(truth: RiskCurve, threshold: float) -> str:
    *others, last = (f"the {name} is {text}" for name, text in figures_of(truth, threshold).items())
    return f"{', '.join(others)} and {last}" if others else last
