"""The list of models. Those that need attention come first."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from rcps_ops._util.text import counted
from rcps_ops.config import Config
from rcps_ops.config.models import is_pattern
from rcps_ops.messages import split_key
from rcps_ops.presentation.markup import Child, link, table, tag, tile, user_text
from rcps_ops.presentation.wording import limit_text, listed, measure_name
from rcps_ops.service.monitoring.page import cells
from rcps_ops.service.monitoring.page.charts import charts_of
from rcps_ops.service.monitoring.page.views import ModelView

_MODELS_A_PAGE = 25
_HEADINGS = ("Model", "Status", "Threshold", "History", "Result", "Target", "Labels", "Why")


def model_list(
    models: list[ModelView], config: Config, text: str, page: str, now: float
) -> list[Element]:
    """Shows one page of the models whose name or version contains `text`."""
    matching = [each for each in models if text.strip().casefold() in each.key.casefold()]
    matching.sort(key=lambda each: (not each.needs_attention, each.key))
    last = max(math.ceil(len(matching) / _MODELS_A_PAGE), 1)
    number = min(max(int(page[:9]), 1), last) if page.isdecimal() else 1
    shown = matching[(number - 1) * _MODELS_A_PAGE :][:_MODELS_A_PAGE]

    if shown:
        listing = table(_HEADINGS, (row for model in shown for row in _rows(model, now)))
    elif models:
        listing = tag(
            "p.card.empty", "No model's name or version contains “", user_text(text), "”."
        )
    else:
        listing = tag("p.card.empty", "No model yet. A model appears after its first event.")
    pages = tag(
        "nav",
        link("← Previous", filter=text, page=number - 1) if number > 1 else tag("span"),
        tag("span.muted", f"Page {number} of {last}, of {len(matching):,} models"),
        link("Next →", filter=text, page=number + 1) if number < last else tag("span"),
    )
    field = tag("input", type="search", value=text, placeholder="Name or version")
    field.attrib |= {"name": "filter", "aria-label": "Filter the models"}
    content = _totals(models), listing, pages if last > 1 else None, _unseen(models, config)
    return [
        tag("div.row.spread", tag("h1", "Models"), tag("form", field, tag("button", "Filter"))),
        tag("div.stack", *content, data_live="content"),
    ]


def _totals(models: list[ModelView]) -> Element:
    troubled = sum(each.needs_attention for each in models)
    tracked = sum(each.config.mode == "track" for each in models)
    events = sum(each.counters.events for each in models)
    labels = sum(each.counters.labels for each in models)
    free = sum(each.counters.reviewed_labels for each in models)
    spending = f"{labels / max(events, 1):.1%} of events"
    if free:
        spending += f", besides {free:,} free from reviews"
    modes = f"{len(models) - tracked:,} in certify mode, {tracked:,} in track mode"
    attention = tag("strong.warn" if troubled else "span", f"{troubled:,}")
    return tag(
        "dl.tiles",
        tile("Model versions", f"{len(models):,}", modes),
        tile("Need attention", attention, "listed first" if troubled else "no problem found"),
        tile("Events", f"{events:,}", "over all generations"),
        tile("Labels", f"{labels:,}", spending),
    )


def _rows(model: ModelView, now: float) -> Iterator[list[Child]]:
    """One row for each of the model's thresholds over all events."""
    for view in model.overall:
        report = view.report
        segments = model.segments_of(view)
        notes = [report.update.name] if report.update.name else []
        if segments:
            notes.append(counted(len(segments), "segment"))
        note = tag("small", ", ".join(notes))
        why = cells.why_cell(view)
        charts = charts_of(report, now)
        troubled = sum(each.needs_attention for each in segments)
        if troubled and not view.needs_attention:
            why = tag("strong.warn", f"A problem in {counted(troubled, 'segment')}")
        risk = report.target
        yield [
            tag("div", link(user_text(model.key), model=model.key), note),
            cells.status_pill(view),
            cells.threshold_cell(report),
            charts.threshold_sparkline() if charts else None,
            cells.risk_cell(report),
            tag("div", limit_text(risk), tag("small", measure_name(risk))),
            tag("div", f"{model.counters.labels:,}", tag("small", f"of {model.counters.events:,}")),
            why,
        ]


def _unseen(models: list[ModelView], config: Config) -> Element | None:
    seen = {split_key(each.key)[0] for each in models}
    names = [name for name in config.models if name not in seen and not is_pattern(name)]
    if not names:
        return None
    return tag("p.muted", f"Configured, but with no event in this process: {listed(names)}.")
