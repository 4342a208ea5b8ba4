"""The status as tables for people, and as JSON for programs."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from rcps_ops._util.text import printable
from rcps_ops.core.risks.rules import ABOVE, AT_LEAST
from rcps_ops.messages.titles import title
from rcps_ops.presentation.wording import (
    duration_text,
    interval_text,
    limit_text,
    listed,
    percent,
    stated_percent,
    target_percent,
    threshold_text,
    words,
)
from rcps_ops.service.monitoring.diagnosis import ROUTINE_REASONS, Diagnosis
from rcps_ops.service.monitoring.status import ModelStatus, ServiceStatus, ThresholdStatus

_PIPE_WIDTH = 1000  # a pipe gets lines that are not wrapped
_SAFE_DECISIONS = {ABOVE.text: "not flagged", AT_LEAST.text: "flagged"}
_LEFT_ALIGNED = ("model", "status", "target", "estimate", "bound", "cost", "one for both risks")
_SHOWN_IN_TABLES = ("tracking", "answered_only")

_Rows = Iterator[dict[str, str]]


def as_json(status: ServiceStatus) -> str:
    def fields(part: Any) -> dict[str, Any]:
        if isinstance(part, ThresholdStatus):
            return vars(part) | {"why": [why._asdict() for why in part.why]}
        return dict(vars(part))

    return json.dumps(status, default=fields)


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
        "Thresholds, with the estimate for each on recent events and its 95% interval": _thresholds,
        "Tracking: what this generation has served. No guarantee covers skipped events": _tracking,
        "Events between the approve and block thresholds": _bands,
        "Versions, each at the threshold that is estimated to meet the target exactly": _versions,
        "These guarantees cover answered events only": _exclusions,
        "Events and labels, over all generations": _counts,
    }
    for caption, make_rows in sections.items():
        if rows := list(make_rows(models)):
            parts += [Text(), Text(f"{caption}:"), _table(rows)]
    return Group(*parts, Text(), *_notes(models))


def _table(rows: list[dict[str, str]]) -> Table:
    """Every cell is `Text`, since rich would read a plain string as markup."""
    table = Table(box=None, pad_edge=False)
    for heading in rows[0]:
        table.add_column(
            heading,
            justify="left" if heading in _LEFT_ALIGNED else "right",
            no_wrap=heading not in ("model", "target", "estimate"),
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row.values()))
    return table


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
    return any(why.reason not in ROUTINE_REASONS for _, each in _each([model]) for why in each.why)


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


def _thresholds(models: list[ModelStatus]) -> _Rows:
    for full_title, each in _each(models):
        if each.risk is None:
            continue
        # The segments of a threshold follow it, so their rows need not repeat its title.
        yield {
            "model": full_title if each.segment is None else f"  segment {each.segment!r}",
            "status": "uncertified" if each.fallback else words(each.status or "-"),
            "threshold": "-" if each.threshold is None else threshold_text(each.threshold),
            "target": _target(each) if each.segment is None else "",
            "estimate": _estimate(each),
            "gen": str(each.generation or "-"),
            "alarms": f"{each.drift_alarms:,}",
        }


def _tracking(models: list[ModelStatus]) -> _Rows:
    for full_title, each in _each(models):
        if each.allowance_used is None or each.target_risk is None:
            continue
        bound = "nothing served yet" if each.risk_bound is None else "too few labels"
        if each.risk_bound is not None and each.risk_bound < 1:
            bound = limit_text(each, each.risk_bound)
        yield {
            "model": full_title if each.segment is None else f"  segment {each.segment!r}",
            "served": stated_percent(each, each.served_risk),
            "bound": bound,
            "confidence": f"{100 * (each.confidence or 0):g}%",
            "allowance used": f"{each.allowance_used:.0%}",
            "skipped": f"{each.skipped:,}",
        }


def _bands(models: list[ModelStatus]) -> _Rows:
    for model in models:
        for band in model.bands:
            common = band.common_threshold
            yield {
                "model": title(model.key, None, band.segment),
                "sent to review": "-" if band.review_share is None else percent(band.review_share),
                "one for both risks": (
                    "none found" if common is None else f"score > {threshold_text(common)}"
                ),
            }


def _cost(each: ThresholdStatus) -> str:
    if each.safe_side_share is None and each.threshold is not None:
        return f"threshold {threshold_text(each.threshold)}, as served"
    if each.safe_side_share_at_target is None:
        return "no labels yet"
    decision = _SAFE_DECISIONS.get(each.rule or "", "abstained on")
    return f"{percent(each.safe_side_share_at_target)} of events {decision}"


def _versions(models: list[ModelStatus]) -> _Rows:
    versions = defaultdict(list)
    for model in models:
        for full_title, each in _each([model]):
            if model.events and each.segment is None and each.status:
                versions[model.model, each.name].append((full_title, each))
    for compared in versions.values():
        for full_title, each in compared if len(compared) > 1 else ():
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


def _notes(models: list[ModelStatus]) -> Iterator[Text]:
    """Each distinct sentence once, with the problems first."""
    titles: defaultdict[Diagnosis, list[str]] = defaultdict(list)
    for full_title, each in _each(models):
        for why in each.why:
            if why.reason not in _SHOWN_IN_TABLES:
                titles[why].append(full_title)
    for why in sorted(titles, key=lambda why: why.reason in ROUTINE_REASONS):
        yield Text.assemble((f"{listed(titles[why])}: {words(why.reason)}. ", "bold"), why.detail)
