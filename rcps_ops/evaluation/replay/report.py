"""A replay as one HTML page that needs no script, font or network."""

import re
from html import escape
from importlib.resources import files
from statistics import median_low

from rcps_ops import __version__
from rcps_ops.evaluation.replay.comparison import comparison
from rcps_ops.evaluation.replay.findings import findings, headline, method
from rcps_ops.evaluation.replay.formatting import figures_of, percent, threshold_text
from rcps_ops.evaluation.replay.plots import plots, policy_style
from rcps_ops.evaluation.replay.run import Replay


def _figures(replay: Replay) -> str:
    truth, trials = replay.truth, replay.main
    threshold = replay.median_threshold(trials)
    (measure, value), *others = figures_of(truth, threshold).items()
    figures = {
        "threshold": threshold_text(threshold),
        f"{measure} on this file": value,
        "target": percent(truth.risk.stated_target),
        **dict(others),
        "labels": f"{median_low(trial.last.labels for trial in trials):,}",
    }
    return "".join(f"<div><dt>{k}</dt><dd>{text}</dd></div>" for k, text in figures.items())


def _key(index: int, policy: str) -> str:
    return f'<span class="key {policy_style(index)}">{escape(policy)}</span>'


def _table(replay: Replay) -> str:
    header, *rows = comparison(replay)
    body = "".join(
        f"<tr><th>{_key(index, policy)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for index, (policy, *cells) in enumerate(rows)
    )
    head = "".join(f"<th>{title}</th>" for title in header)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _code(match: re.Match[str]) -> str:
    return f"<code>{match[1]}</code>"


def render(replay: Replay) -> str:
    guide = "A threshold is drawn once it is certified and useful."
    if len(replay.main) > 1:
        share = "at least the middle 80%" if len(replay.main) >= 10 else "all"
        guide += (
            f" Lines and the table give medians. The band holds {share} of the trials of "
            f"{escape(replay.settings.policies[0])}."
        )
    if any(trial.alarms for trials in replay.trials.values() for trial in trials):
        guide += " ▼ marks a drift alarm."
    if replay.settings.in_order:
        guide += " A stretch has few rows, so its value can cross the target by chance."
    items = "".join(
        f"<li>{re.sub('`(.+?)`', _code, escape(finding))}</li>" for finding in findings(replay)
    )
    name, risk = escape(replay.name), escape(replay.truth.risk.stated_name)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Replay of {name}</title>
<style>{files(__package__).joinpath("report.css").read_text(encoding="utf-8")}</style>
<main>
<p class="soft">Replay of {name} · {risk}</p>
<h1>{escape(headline(replay))}</h1>
<p>{escape(method(replay))}</p>
<dl>{_figures(replay)}</dl>
<ul>{items}</ul>
<h2>Policies side by side</h2>
<div class="table">{_table(replay)}</div>
<h2>How the run went</h2>
<p>{" ".join(_key(index, policy) for index, policy in enumerate(replay.trials))}</p>
<p class="soft">{guide}</p>
<div class="charts">{"".join(plots(replay))}</div>
<p class="soft">rcps-ops {__version__}, seed {replay.settings.seed}</p>
</main>
</html>
"""
