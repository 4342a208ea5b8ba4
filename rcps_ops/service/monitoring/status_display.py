"""The status as tables for people."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from rich.console import Console, Group, RenderableType
from rich.text import Text

from rcps_ops._util.text import printable
from rcps_ops.messages.titles import title
from rcps_ops.presentation.allowance import RATE_NOTE, promised_text
from rcps_ops.presentation.holds import flags_at_safe_end, share_flagged
from rcps_ops.presentation.served import (
    bound_text,
    describe_before_alarm,
    describe_gaps,
    served_part,
)
from rcps_ops.presentation.wording import (
    duration_text,
    exact_percent,
    interval_text,
    listed,
    move_text,
    percent,
    rule_text,
    short_name,
    stated_percent,
    target_percent,
    threshold_text,
    time_text,
    words,
)
from rcps_ops.service.monitoring.diagnosis import FAULTS, ROUTINE_REASONS, has_fault
from rcps_ops.service.monitoring.shown import HELD_WORDS
from rcps_ops.service.monitoring.status import ModelStatus, ServiceStatus, ThresholdStatus
from rcps_ops.service.monitoring.text_table import TextTable

_PIPE_WIDTH = 1000  # a pipe gets lines that are not wrapped
_MOST_CHANGES = 5
_SAFE_DECISIONS = {False: "not flagged", True: "flagged", None: "abstained on"}
_LEFT_ALIGNED = (
    *("model", "status", "target", "estimate", "settled bound", "up to (UTC)"),
    *("limit", "cost", "one for both risks"),
)
_SHOWN_IN_TABLES = ("tracking", "answered_only")

_Rows = Iterator[dict[str, str]]


def make_console() -> Console:
    console = Console()
    return console if console.is_terminal else Console(width=_PIPE_WIDTH)


def as_table(status: ServiceStatus, most_models: int | None = None) -> Group:
    """Beyond `most_models`, those that need attention come first and the rest are left out."""
    models = status.models
    parts: list[RenderableType] = [_headline(status)]
    if most_models is not None and len(models) > most_models:
        models = sorted(models, key=lambda model: not _needs_attention(model))[:most_models]
        parts.append(
            Text(
                f"{sum(map(_needs_attention, status.models)):,} of {len(status.models):,} models "
                f"need attention. These are the first {most_models}; --model '*' shows all."
            )
        )
    sections = {
        "Served in this generation. The settled bound ends at the oldest open request": _served,
        "Thresholds, with the estimate for each on recent events and its 95% interval": _thresholds,
        "What tracking promises": _tracking,
        "Events between the approve and block thresholds": _bands,
        "Versions, at the threshold that just meets the target, with a 95% interval": _versions,
        "These guarantees cover answered events only": _exclusions,
        "Events and labels, over all generations": _counts,
        "Labels that are free, or have changed or may change": _other_labels,
        "These models count every risk and share by weight": _weights,
    }
    for caption, make_rows in sections.items():
        rows = list(make_rows(models))
        if rows:
            parts += [Text(), Text(f"{caption}:"), TextTable(rows, _LEFT_ALIGNED)]
    return Group(*parts, *_changes(models), Text(), *_notes(models))


def _headline(status: ServiceStatus) -> Text:
    age = duration_text(status.checkpoint_age_seconds)
    if status.running:
        return Text(f"The service is running. Its last checkpoint was {age} ago.")
    return Text(
        f"The service is not running. This is its last checkpoint, from {age} ago.\n"
        "Its thresholds stay published, but nothing tracks them or watches for drift.",
        "red",
    )


def _each(models: Iterable[ModelStatus]) -> Iterator[tuple[str, ThresholdStatus]]:
    """Every model and threshold, with its title."""
    for model in models:
        for each in (model, *model.thresholds):
            yield title(model.key, each.name, each.segment), each


def _needs_attention(model: ModelStatus) -> bool:
    return any(why.is_problem for _, each in _each([model]) for why in each.why)


def _target(each: ThresholdStatus) -> str:
    """Shorter than in words, so that a row fits a terminal."""
    return f"{each.stated_name} {'>=' if each.measure else '<='} {target_percent(each)}"


def _estimate(each: ThresholdStatus) -> str:
    if each.estimated_risk_interval is None:
        return "-"
    if each.estimated_risk_interval[1] == 0:  # Only the safe end is certain to make no errors.
        return "at the safe end"
    interval = interval_text(each, each.estimated_risk_interval)
    return f"{stated_percent(each, each.estimated_risk)} ({interval})"


def _row_title(full_title: str, each: ThresholdStatus) -> str:
    """The segments of a threshold follow it, so their rows need not repeat its title."""
    return full_title if each.segment is None else f"  segment {each.segment!r}"


def _is_biased(each: ThresholdStatus) -> bool:
    return any(why.reason == "answer_bias" for why in each.why)


def _served(models: list[ModelStatus]) -> _Rows:
    for full_title, each in _each(models):
        if each.status is None:
            continue
        until = each.settled_until
        row = {
            "model": _row_title(full_title, each),
            "settled bound": _bound(each, each.settled_risk_bound),
            "up to (UTC)": "-" if until is None else time_text(until).removesuffix(" UTC"),
            "estimate": stated_percent(each, each.served_risk),
            "confidence": exact_percent(each.confidence or 0),
            "not covered": f"{sum(each.uncovered_events.values()):,}",
        }
        if _is_biased(each):
            row["settled bound"] = "biased answers"
        elif each.is_in_doubt:
            row["settled bound"] = "in doubt"
        yield row


def _bound(each: ThresholdStatus, bound: float | None) -> str:
    text = bound_text(each, bound)
    return text if bound is None or bound == 1 else f"{short_name(each)} {text}"


def _status(each: ThresholdStatus) -> str:
    if has_fault(each.why):
        return "FAULT"
    if each.held_by:
        return HELD_WORDS[each.held_by].upper()
    return "uncertified" if each.fallback else words(each.status or "-")


def _share(each: ThresholdStatus, share: float | None) -> str:
    """For a share that is measured by weight if the model has weights."""
    if share is None:
        return "-"
    return percent(share) if each.max_weight is None else f"{percent(share)} of weight"


def _flagged(each: ThresholdStatus) -> str:
    shares = []
    if each.flagged_share is not None:
        shares.append(percent(each.flagged_share))
    of_weight = share_flagged(each.rule or "", each.safe_side_share)
    if each.max_weight is not None and of_weight is not None:
        shares.append(_share(each, of_weight))
    return ", ".join(shares) or "-"


def _thresholds(models: list[ModelStatus]) -> _Rows:
    has_restarts = any((each.generation or 1) > 1 or each.drift_alarms for _, each in _each(models))
    for full_title, each in _each(models):
        if each.risk is None:
            continue
        row = {
            "model": _row_title(full_title, each),
            "status": _status(each),
            "threshold": "-" if each.threshold is None else threshold_text(each.threshold),
            "flagged": _flagged(each),
            "target": _target(each) if each.segment is None else "",
            "estimate": _estimate(each),
        }
        if has_restarts:
            row |= {"gen": str(each.generation or "-"), "alarms": f"{each.drift_alarms:,}"}
        yield row


def _tracking(models: list[ModelStatus]) -> _Rows:
    for full_title, each in _each(models):
        if each.allowance_used is None:
            continue
        row = {"model": _row_title(full_title, each), "over any given": "-", "limit": "none now"}
        limit = each.limit
        if limit and limit.risk_limit < 1:
            figure = promised_text(each, limit.risk_limit, is_exact=limit.is_exact)
            row["over any given"] = limit.period
            row["limit"] = f"{short_name(each)} {figure}"
        yield row | {"allowance used": f"{each.allowance_used:.0%}"}


def _bands(models: list[ModelStatus]) -> _Rows:
    for model in models:
        for band in model.bands:
            common = band.common_threshold
            yield {
                "model": title(model.key, None, band.segment),
                "sent to review": _share(model, band.review_share),
                "one for both risks": (
                    "none found" if common is None else rule_text(band.rule, common)
                ),
            }


def _cost(each: ThresholdStatus) -> str:
    if each.safe_side_share is None and each.threshold is not None:
        return f"threshold {threshold_text(each.threshold)}, as served"
    if each.safe_side_share_at_target_interval is None:
        return "not known"
    low, high = map(percent, each.safe_side_share_at_target_interval)
    decision = _SAFE_DECISIONS[flags_at_safe_end(each.rule or "")]
    whole = "events" if each.max_weight is None else "weight"
    return f"{percent(each.safe_side_share_at_target)} ({low} to {high}) of {whole} {decision}"


def _versions(models: list[ModelStatus]) -> _Rows:
    versions = defaultdict(list)
    for model in models:
        for full_title, each in _each([model]):
            if model.events and each.segment is None and each.status:
                versions[model.model, each.name].append((full_title, each))
    for compared in versions.values():
        if len(compared) == 1:
            continue
        for full_title, each in compared:
            yield {
                "model": full_title,
                "target": _target(each),
                "cost": _cost(each),
                "labels": f"{each.generation_labels:,}",
            }


def _exclusions(models: list[ModelStatus]) -> _Rows:
    for full_title, each in _each(models):
        if each.excluded_share is not None:
            yield {"model": full_title, "closed requests left out": percent(each.excluded_share)}


def _counts(models: list[ModelStatus]) -> _Rows:
    names = ("events", "requests", "labels", "pending", "timed_out", "given_up")
    for model in models:
        yield {"model": model.key} | {words(name): f"{getattr(model, name):,}" for name in names}


def _other_labels(models: list[ModelStatus]) -> _Rows:
    for model in models:
        counts = {
            "free from reviews": model.reviewed_labels,
            "provisional": model.provisional_labels,
            "corrections": model.corrections,
            "contradictions": model.contradictions,
        }
        if any(counts.values()):
            yield {"model": model.key} | {name: f"{count:,}" for name, count in counts.items()}


def _weights(models: list[ModelStatus]) -> _Rows:
    for model in models:
        if model.max_weight is not None:
            yield {
                "model": model.key,
                "max_weight": f"{model.max_weight:,.15g}",
                "weight cut off": percent(model.cut_weight_share),
            }


def _changes(models: list[ModelStatus]) -> Iterator[Text]:
    changes = [(change, name) for name, each in _each(models) for change in each.changes]
    changes.sort(key=lambda pair: pair[0].time)
    if changes:
        yield Text("\nThe latest changes, newest last. `rcps-ops report` lists them all:")
    for change, name in changes[-_MOST_CHANGES:]:
        move = move_text(change.previous, change.threshold)
        yield Text(printable(f"{time_text(change.time)}, {name}: {move}. {change.reason}"))


def _notes(models: list[ModelStatus]) -> Iterator[Text]:
    """Each distinct sentence once, with the problems first."""
    titles: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for full_title, each in _each(models):
        for note in _notes_on(each):
            titles[note].append(full_title)
    for reason, detail in sorted(titles, key=lambda note: note[0] in (*ROUTINE_REASONS, "limit")):
        heading = f"{listed(titles[reason, detail])}: {words(reason)}. "
        yield Text.assemble((heading, "bold red" if reason in FAULTS else "bold"), detail)


def _notes_on(each: ThresholdStatus) -> Iterator[tuple[str, str]]:
    yield from (why for why in each.why if why.reason not in _SHOWN_IN_TABLES)
    gaps = " ".join(describe_gaps(served_part(each)))
    if gaps:
        yield "coverage", gaps
    if each.promise_note:
        yield "promise", each.promise_note
    if each.before_alarm:
        yield "drift", describe_before_alarm(each, each.before_alarm, each.confidence or 0)
    if each.limit and each.limit.counts_hours_alike:
        yield "limit", RATE_NOTE
