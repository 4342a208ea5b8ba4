"""A replay as one HTML page that needs no script, font or network."""

import re
from collections.abc import Container
from html import escape
from importlib.resources import files
from statistics import median_low

from rcps_ops import __version__
from rcps_ops.evaluation.replay.formatting import (
    figures_of,
    measure_name,
    percent,
    stated_text,
    threshold_text,
)
from rcps_ops.evaluation.replay.outcome import HINDSIGHT, Outcome
from rcps_ops.evaluation.replay.plots import plots, policy_style
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.served_plots import OWN_AND_OVERALL, mode_plots, threshold_plots
from rcps_ops.evaluation.replay.summary import Rows, Summary, summarise


def _figures(outcome: Outcome) -> str:
    replay = outcome.replay
    truth, trials = replay.truth, replay.main
    target = percent(truth.risk.stated_target)
    if replay.settings.mode == "track":
        served = outcome.served["track"]
        figures = {
            f"{measure_name(truth)} as served": stated_text(truth, served.risk),
            "target": target,
            "proven bound": stated_text(truth, trials[0].state.progress.risk_bound),
            "worst tenth": stated_text(truth, served.worst_tenth),
            "at the safe end": percent(served.safe_end_share),
        }
    else:
        threshold = replay.median_threshold(trials)
        (measure, value), *others = figures_of(truth, threshold).items()
        figures = {
            "threshold": threshold_text(threshold),
            f"{measure} on this file": value,
            "target": target,
            **dict(others),
        }
    figures["labels"] = f"{median_low(trial.last.labels for trial in trials):,}"
    return "".join(f"<div><dt>{k}</dt><dd>{text}</dd></div>" for k, text in figures.items())


def _text(text: str) -> str:
    return re.sub("`(.+?)`", r"<code>\1</code>", escape(text))


def _key(index: int, name: str) -> str:
    return f'<span class="key {policy_style(index)}">{escape(name)}</span>'


def _table(name: str, rows: Rows, lines: Container[str] = ()) -> str:
    """A row that `lines` names has the colour of its line in the plots."""
    header, *others = rows
    body = "".join(
        f"<tr><th>{_key(index, title) if title in lines else escape(title)}</th>"
        f"{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for index, (title, *cells) in enumerate(others)
    )
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="table {name}">{table}</div>'


def _section(title: str, table: str, guide: str, charts: list[str], keys: str = "") -> str:
    return (
        f'<section><h2>{escape(title)}</h2>{table}<p>{keys}</p><p class="soft">{_text(guide)}</p>'
        f'<div class="charts">{"".join(charts)}</div></section>'
    )


def _modes(outcome: Outcome, summary: Summary) -> str:
    guide = (
        f"{summary.served_note} A gap in a threshold's line is time at the safe end, and ▼ marks "
        "a drift alarm of certify. A rolling figure covers a tenth of the rows."
    )
    if outcome.thresholds:
        guide += " The other mode has the whole budget for this one threshold."
    table = _table("modes", summary.served, outcome.served.keys() - {HINDSIGHT})
    return _section("Track, certify and a fixed threshold", table, guide, mode_plots(outcome))


def _thresholds(outcome: Outcome, name: str | None, title: str, rows: Rows) -> str:
    settings = outcome.replay.settings
    guide = "A gap in a line is time at the safe end."
    if settings.in_order:
        guide = "A rolling figure covers a tenth of the rows. In a small segment it is noisy."
    keys = " ".join(_key(*each) for each in enumerate(OWN_AND_OVERALL)) if settings.segments else ""
    return _section(title, _table("thresholds", rows), guide, threshold_plots(outcome, name), keys)


def _policies(replay: Replay, rows: Rows) -> str:
    guide = "A threshold is drawn once it is certified and useful."
    if replay.settings.initial_threshold is not None:
        guide += " The initial threshold is drawn too, though it is not certified."
    if len(replay.main) > 1:
        share = "at least the middle 80%" if len(replay.main) >= 10 else "all"
        guide += (
            f" Lines and the table give medians. The band holds {share} of the trials of "
            f"{replay.settings.policies[0]}."
        )
    if any(trial.alarms for trials in replay.trials.values() for trial in trials):
        guide += " ▼ marks a drift alarm."
    table = _table("policies", rows, replay.trials)
    return _section("Policies side by side", table, guide, plots(replay))


def render(outcome: Outcome) -> str:
    replay, summary = outcome.replay, summarise(outcome)
    sections = [_modes(outcome, summary)] if outcome.served else []
    sections += [_thresholds(outcome, name, *table) for name, table in summary.thresholds.items()]
    sections += [_policies(replay, summary.policies)] if summary.policies else []
    items = "".join(f"<li>{_text(finding)}</li>" for finding in summary.findings)
    name, risk = escape(replay.name), escape(replay.truth.risk.stated_name)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Replay of {name}</title>
<style>{files(__package__).joinpath("report.css").read_text(encoding="utf-8")}</style>
<main>
<p class="soft">Replay of {name} · {risk}</p>
<h1>{escape(summary.headline)}</h1>
<p>{escape(summary.method)}</p>
<dl>{_figures(outcome)}</dl>
<ul>{items}</ul>
{"".join(sections)}
<p class="soft">rcps-ops {__version__}, seed {replay.settings.seed}</p>
</main>
</html>
"""
