"""Plots of how each policy came to its threshold in certify."""

import math
from collections.abc import Callable

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.evaluation.replay.chart import (
    Axis,
    Line,
    chart,
    linear_axis,
    log_axis,
    number,
    odds_axis,
)
from rcps_ops.evaluation.replay.formatting import measure_name, percent
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.trial import Step

_POINTS = 200
_COLOURS = 5

Position = Callable[[Step], int]


def _labels(step: Step) -> int:
    return step.labels


def _events(step: Step) -> int:
    return step.rows


def tick_percent(share: float) -> str:
    return f"{number(100 * share)}%"


def policy_style(index: int) -> str:
    return f"policy-{index % _COLOURS}"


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
    for index, (policy, trials) in enumerate(replay.trials.items()):
        x, thresholds = _thresholds(replay, trials, position)
        y, *band = np.vectorize(value, otypes=[np.float64])(thresholds)
        alarms = [position(step) for trial in trials for step in trial.alarms]
        lines.append(
            Line(
                policy,
                policy_style(index),
                x,
                y,
                (band[0], band[1]) if band and index == 0 else None,
                alarms,
            )
        )
    return lines


def span(lines: list[Line], *others: float) -> tuple[float, float]:
    parts = [part for line in lines for part in (line.y, *(line.band or ()))]
    values = np.concatenate([*parts, others])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


def threshold_axis(lines: list[Line], best: float) -> Axis:
    low, high = span(lines, best)
    finals = [line.y[-1] for line in lines if np.isfinite(line.y[-1])]
    is_crowded = any(min(final, 1 - final) < 0.01 for final in finals)
    if is_crowded and 1e-11 <= low <= high <= 1 - 1e-11:
        return odds_axis(low, high)
    return linear_axis(low, high)


def plots(replay: Replay) -> list[str]:
    """Each plot as an HTML figure."""
    truth = replay.truth
    measure = measure_name(truth).capitalize()

    def threshold(value: float) -> float:
        return value if truth.is_useful(value) and abs(value) < ENDLESS else math.nan

    def effect(value: float) -> float:
        return math.nan if math.isnan(threshold(value)) else truth.effect_of(value) or 0.0

    def against_labels(title: str, up: Axis, lines: list[Line], level: tuple[str, float]) -> str:
        most = max(2, *(line.x[-1] for line in lines))
        if most <= 3 * min(line.x[-1] for line in lines):
            return chart(title, "labels", linear_axis(0, max(most, 6)), up, lines, level)
        return chart(title, "labels (log scale)", log_axis(most), up, lines, level)

    best = ("with every label known", threshold(truth.best))
    lines = _lines(replay, _labels, threshold)
    charts = [against_labels("Threshold", threshold_axis(lines, best[1]), lines, best)]

    lines, target = _lines(replay, _labels, truth.stated_of), truth.risk.stated_target
    up = linear_axis(*span(lines, truth.risk.stated(0.0), target), tick_percent)
    at_target = (f"target {percent(target)}", target)
    charts.append(against_labels(f"{measure} over the whole file", up, lines, at_target))

    if truth.effect_name:
        lines, level = _lines(replay, _labels, effect), (best[0], effect(truth.best))
        text = tick_percent if truth.effect_name.startswith("share") else number
        up = linear_axis(*span(lines, 0, level[1]), text)
        charts.append(against_labels(truth.effect_name.capitalize(), up, lines, level))

    lines = _lines(replay, _events, threshold)
    across = linear_axis(0, max(6, *(line.x[-1] for line in lines)))
    up = threshold_axis(lines, best[1])
    in_time = [chart("Threshold as events arrive", "events", across, up, lines, best)]
    return in_time + charts if replay.settings.in_order else charts + in_time
