"""A replay as one HTML page that needs no script, font or network."""

import math
import re
from bisect import bisect
from collections.abc import Callable
from html import escape
from importlib.resources import files
from itertools import pairwise
from statistics import median_low

import numpy as np

from rcps_ops import __version__
from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.evaluation.replay import summary
from rcps_ops.evaluation.replay.chart import (
    Axis,
    Line,
    chart,
    linear_axis,
    log_axis,
    number,
    odds_axis,
)
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.trial import Step

_POINTS = 200
_COLOURS = 5
_SHORTEST_STRETCH = 2000
_MOST_STRETCHES = 40

Position = Callable[[Step], int]


def _labels(step: Step) -> int:
    return step.labels


def _events(step: Step) -> int:
    return step.rows


def _style(place: int) -> str:
    return f"policy-{place % _COLOURS}"


def _thresholds(replay: Replay, trials: list[Trial], position: Position) -> tuple[Floats, Floats]:
    """Positions, and the thresholds at each: one trial's, or three quantiles of many."""
    paths = [np.array([(position(s), s.threshold) for s in trial.steps]).T for trial in trials]
    if len(trials) == 1:
        return paths[0][0], paths[0][1:]
    x = np.unique(np.concatenate([path[0] for path in paths]))
    x = x[np.unique(np.linspace(0, len(x) - 1, _POINTS).astype(int))]
    held = np.sort([y[np.searchsorted(at, x, "right") - 1] for at, y in paths], axis=0)
    if replay.truth.safe_end < replay.truth.risk.thresholds[0]:
        held = held[::-1]
    tenth = len(trials) // 10
    return x, held[[len(trials) // 2, tenth, -1 - tenth]]


def _lines(replay: Replay, position: Position, value: Callable[[float], float]) -> list[Line]:
    lines = []
    for place, (policy, trials) in enumerate(replay.trials.items()):
        x, thresholds = _thresholds(replay, trials, position)
        y, *band = np.vectorize(value, otypes=[np.float64])(thresholds)
        alarms = [position(step) for trial in trials for step in trial.alarms]
        lines.append(
            Line(
                policy,
                _style(place),
                x,
                y,
                (band[0], band[1]) if band and place == 0 else None,
                alarms,
            )
        )
    return lines


def _stretch_lines(replay: Replay) -> list[Line]:
    """The risk of the served threshold, on the stretch of the file where it was served."""
    count = min(max(replay.truth.rows // _SHORTEST_STRETCH, 1), _MOST_STRETCHES)
    breakpoints = np.linspace(0, replay.truth.rows, count + 1).astype(int).tolist()
    stretches = [replay.truth_between(start, stop) for start, stop in pairwise(breakpoints)]
    lines = []
    for place, (policy, [trial]) in enumerate(replay.trials.items()):
        rows = [step.rows for step in trial.steps]
        x = sorted({*rows, *(edge for edge in breakpoints if edge < rows[-1])})
        served = {at: trial.steps[bisect(rows, at) - 1].threshold for at in x}
        y = [stretches[bisect(breakpoints[:-1], at) - 1].risk_of(served[at]) for at in x]
        alarms = [step.rows for step in trial.alarms]
        lines.append(Line(policy, _style(place), np.array(x), np.array(y), alarms=alarms))
    return lines


def _span(lines: list[Line], *others: float) -> tuple[float, float]:
    parts = [part for line in lines for part in (line.y, *(line.band or ()))]
    values = np.concatenate([*parts, others])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def _threshold_axis(lines: list[Line], best: float) -> Axis:
    low, high = _span(lines, best)
    finals = [line.y[-1] for line in lines if np.isfinite(line.y[-1])]
    is_crowded = any(min(final, 1 - final) < 0.01 for final in finals)
    if is_crowded and 1e-11 <= low <= high <= 1 - 1e-11:
        return odds_axis(low, high)
    return linear_axis(low, high)


def _charts(replay: Replay) -> list[str]:
    truth = replay.truth

    def threshold(value: float) -> float:
        return value if truth.is_useful(value) and abs(value) < ENDLESS else math.nan

    def effect(value: float) -> float:
        return math.nan if math.isnan(threshold(value)) else truth.effect_of(value) or 0.0

    def tick_percent(share: float) -> str:
        return f"{number(100 * share)}%"

    def against_labels(title: str, up: Axis, lines: list[Line], level: tuple[str, float]) -> str:
        most = max(2, *(line.x[-1] for line in lines))
        if most <= 3 * min(line.x[-1] for line in lines):
            return chart(title, "labels", linear_axis(0, max(most, 6)), up, lines, level)
        return chart(title, "labels (log scale)", log_axis(most), up, lines, level)

    best = ("with every label known", threshold(truth.best))
    lines = _lines(replay, _labels, threshold)
    charts = [against_labels("Threshold", _threshold_axis(lines, best[1]), lines, best)]

    lines, target = _lines(replay, _labels, truth.risk_of), truth.risk.target
    up = linear_axis(*_span(lines, 0, target), tick_percent)
    at_target = (f"target {summary.percent(target)}", target)
    charts.append(against_labels("Risk over the whole file", up, lines, at_target))

    if truth.effect_name:
        lines, level = _lines(replay, _labels, effect), (best[0], effect(truth.best))
        text = tick_percent if truth.effect_name.startswith("share") else number
        up = linear_axis(*_span(lines, 0, level[1]), text)
        charts.append(against_labels(truth.effect_name.capitalize(), up, lines, level))

    lines = _lines(replay, _events, threshold)
    across = linear_axis(0, max(6, *(line.x[-1] for line in lines)))
    up = _threshold_axis(lines, best[1])
    in_time = [chart("Threshold as events arrive", "events", across, up, lines, best)]
    if not replay.settings.in_order:
        return charts + in_time
    lines = _stretch_lines(replay)
    up = linear_axis(*_span(lines, 0, target), tick_percent)
    in_time.append(
        chart("Risk as served, stretch by stretch", "events", across, up, lines, at_target)
    )
    return in_time + charts


def _figures(replay: Replay) -> str:
    truth, trials = replay.truth, replay.main
    threshold = summary.typical(truth, trials)
    figures = {
        "threshold": summary.threshold_text(threshold),
        "risk on this file": summary.percent(truth.risk_of(threshold)),
        "target": summary.percent(truth.risk.target),
        truth.effect_name: summary.effect_text(truth, truth.effect_of(threshold)),
        "labels": f"{median_low(trial.last.labels for trial in trials):,}",
    }
    return "".join(f"<div><dt>{k}</dt><dd>{text}</dd></div>" for k, text in figures.items() if k)


def _key(place: int, policy: str) -> str:
    return f'<span class="key {_style(place)}">{escape(policy)}</span>'


def _table(replay: Replay) -> str:
    header, *rows = summary.comparison(replay)
    body = "".join(
        f"<tr><th>{_key(place, policy)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for place, (policy, *cells) in enumerate(rows)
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
        guide += " A stretch has few rows, so its risk can cross the target by chance."
    findings = "".join(
        f"<li>{re.sub('`(.+?)`', _code, escape(finding))}</li>"
        for finding in summary.findings(replay)
    )
    name, risk = escape(replay.name), escape(replay.truth.risk.name)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Replay of {name}</title>
<style>{files(__package__).joinpath("report.css").read_text(encoding="utf-8")}</style>
<main>
<p class="soft">Replay of {name} · {risk}</p>
<h1>{escape(summary.headline(replay))}</h1>
<p>{escape(summary.method(replay))}</p>
<dl>{_figures(replay)}</dl>
<ul>{findings}</ul>
<h2>Policies side by side</h2>
<div class="table">{_table(replay)}</div>
<h2>How the run went</h2>
<p>{" ".join(_key(place, policy) for place, policy in enumerate(replay.trials))}</p>
<p class="soft">{guide}</p>
<div class="charts">{"".join(_charts(replay))}</div>
<p class="soft">rcps-ops {__version__}, seed {replay.settings.seed}</p>
</main>
</html>
"""
