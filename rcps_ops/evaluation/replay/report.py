"""A replay as one HTML page that needs no script, font or network."""

import re
from collections.abc import Container
from importlib.resources import files
from statistics import median_low
from xml.etree.ElementTree import Element

from rcps_ops import __version__
from rcps_ops.evaluation.replay.outcome import HINDSIGHT, ReplayOutcome
from rcps_ops.evaluation.replay.plots import colour, mode_plots, policy_plots, threshold_plots
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.summary import Summary, summarise
from rcps_ops.evaluation.replay.tables import Rows, figures_of
from rcps_ops.presentation import chart
from rcps_ops.presentation.markup import Child, html_document, tag
from rcps_ops.presentation.served import bound_text
from rcps_ops.presentation.wording import (
    percent,
    short_name,
    stated_percent,
    target_percent,
    threshold_text,
)


def _figures(outcome: ReplayOutcome) -> Element:
    replay = outcome.replay
    truth = replay.truth
    trials = replay.main
    target = target_percent(truth.risk)
    if replay.settings.mode == "track":
        served = outcome.served["track"]
        bound = trials[0].state.progress.settled_risk_bound
        figures = {
            "proven bound": bound_text(truth.risk, bound),
            f"{short_name(truth.risk)} as served": stated_percent(truth.risk, served.risk),
            "target": target,
            "worst tenth": stated_percent(truth.risk, served.worst_tenth),
            "at the safe end": percent(served.safe_end_share),
        }
    else:
        threshold = replay.threshold
        (measure, value), *others = figures_of(truth, threshold).items()
        figures = {
            "threshold": threshold_text(threshold),
            f"{measure} on this file": value,
            "target": target,
            **dict(others),
        }
    paid = "paid labels" if replay.without_reviews else "labels"
    figures[paid] = f"{median_low(trial.last.labels for trial in trials):,}"
    if replay.without_reviews:
        figures["free labels"] = f"{median_low(trial.last.reviewed for trial in trials):,}"
    tiles = (tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items())
    return tag("dl", *tiles)


def _text(text: str) -> list[Child]:
    """What stands between backticks is code."""
    parts = re.split("`(.+?)`", text)
    return [tag("code", part) if at % 2 else part for at, part in enumerate(parts)]


def _table(name: str, rows: Rows, lines: Container[str] = ()) -> Element:
    """A row that `lines` names has the colour of its line in the plots."""
    header, *others = rows
    head = tag("tr", *(tag("th", title) for title in header))
    body = []
    for index, (title, *cells) in enumerate(others):
        key = tag(f"span.key.{colour(index)}", title) if title in lines else title
        body.append(tag("tr", tag("th", key), *(tag("td", cell) for cell in cells)))
    return tag(f"div.table.{name}", tag("table", tag("thead", head), tag("tbody", *body)))


def _section(title: str, table: Element, guide: str, charts: list[Element]) -> Element:
    return tag(
        "section", tag("h2", title), table, tag("p.soft", *_text(guide)), tag("div.charts", *charts)
    )


def _modes_section(outcome: ReplayOutcome, summary: Summary) -> Element:
    guide = (
        f"{summary.served_note} A gap in a threshold's line is time at the safe end. "
        "A rolling figure covers a tenth of the rows."
    )
    if outcome.thresholds:
        guide += " The other mode has the whole budget for this one threshold."
    table = _table("modes", summary.served, outcome.served.keys() - {HINDSIGHT})
    return _section("Track, certify and a fixed threshold", table, guide, mode_plots(outcome))


def _thresholds_section(
    outcome: ReplayOutcome, name: str | None, title: str, rows: Rows
) -> Element:
    settings = outcome.replay.settings
    guide = "A gap in a line is time at the safe end."
    if settings.in_order:
        guide = "A rolling figure covers a tenth of the rows. In a small segment it is noisy."
    return _section(title, _table("thresholds", rows), guide, threshold_plots(outcome, name))


def _policies_section(replay: Replay, rows: Rows) -> Element:
    guide = "A threshold is drawn once it is certified and useful."
    if replay.settings.initial_threshold is not None:
        guide += " The initial threshold is drawn too, though it is not certified."
    if any(step.is_held for trial in replay.main for step in trial.steps):
        guide += " So is a threshold that a limit holds."
    if len(replay.main) > 1:
        share = "at least the middle 80%" if len(replay.main) >= 10 else "all"
        guide += (
            f" Lines and the table give medians. The band holds {share} of the trials of "
            f"{replay.settings.policy}."
        )
    table = _table("policies", rows, replay.trials)
    return _section("Policies side by side", table, guide, policy_plots(replay))


def render(outcome: ReplayOutcome) -> str:
    replay = outcome.replay
    summary = summarise(outcome)
    sections = [_modes_section(outcome, summary)] if outcome.served else []
    sections += [
        _thresholds_section(outcome, name, *table) for name, table in summary.thresholds.items()
    ]
    sections += [_policies_section(replay, summary.policies)] if summary.policies else []
    title = f"Replay of {replay.name}"
    main = tag(
        "main",
        tag("p.soft", f"{title} · {replay.truth.risk.stated_name}"),
        tag("h1", summary.headline),
        tag("p", summary.method),
        _figures(outcome),
        tag("ul", *(tag("li", *_text(finding)) for finding in summary.findings)),
        *sections,
        tag("p.soft", f"rcps-ops {__version__}, seed {replay.settings.seed}"),
    )
    style = (files("rcps_ops.presentation") / "report.css").read_text("utf-8") + chart.STYLE
    return html_document(title, style, main)
