"""Plots of what was served over time: for each mode, and for each of several thresholds."""

import math

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops._util.text import printable
from rcps_ops.core.controller import ThresholdKey
from rcps_ops.evaluation.replay.chart import Line, chart, linear_axis
from rcps_ops.evaluation.replay.formatting import measure_name, percent
from rcps_ops.evaluation.replay.outcome import HINDSIGHT, Outcome, ThresholdOutcome
from rcps_ops.evaluation.replay.plots import policy_style, span, threshold_axis, tick_percent
from rcps_ops.evaluation.replay.risk_curve import RiskCurve
from rcps_ops.evaluation.replay.run import Replay
from rcps_ops.evaluation.replay.served import Served
from rcps_ops.evaluation.replay.several import ALL_ROWS
from rcps_ops.evaluation.replay.time_axis import TimeAxis, row_axis, time_axis

OWN_AND_OVERALL = ("its own threshold", "the threshold for all rows")
_POINTS = 400


def _threshold_chart(
    title: str, truth: RiskCurve, across: TimeAxis, lines: list[Line], level: tuple[str, float]
) -> str:
    up = threshold_axis(lines, level[1])
    return chart(title, across.title, across.axis, up, lines, level, "only the safe end was served")


def _off_safe_end(truth: RiskCurve, thresholds: Floats) -> Floats:
    return np.where(thresholds == truth.safe_end, np.nan, thresholds)


def _rolling_line(name: str, index: int, truth: RiskCurve, across: TimeAxis, of: Served) -> Line:
    x = across.positions(of.sampled_rows)
    return Line(name, policy_style(index), x, truth.risk.stated(of.rolling_risk))


def _rolling_chart(title: str, truth: RiskCurve, across: TimeAxis, lines: list[Line]) -> str:
    target = truth.risk.stated_target
    up = linear_axis(*span(lines, truth.risk.stated(0.0), target), tick_percent)
    level = (f"target {percent(target)}", target)
    return chart(title, across.title, across.axis, up, lines, level, "no row counted")


def mode_plots(outcome: Outcome) -> list[str]:
    """The threshold and the rolling risk of each mode, beside those of a fixed threshold."""
    replay, truth = outcome.replay, outcome.replay.truth
    across = time_axis(replay.data, max(served.rows for served in outcome.served.values()))
    certify = replay.other_mode if replay.settings.mode == "track" else replay.main[0]
    alarms = np.array([step.rows for step in certify.alarms] if certify else [], np.intp)
    thresholds, rolling = [], []
    for index, (name, served) in enumerate(outcome.served.items()):
        if name != HINDSIGHT:
            x, y = across.positions(served.sampled_rows), _off_safe_end(truth, served.thresholds)
            marks = across.positions(alarms).tolist() if name == "certify" else []
            thresholds.append(Line(name, policy_style(index), x, y, alarms=marks))
            rolling.append(_rolling_line(name, index, truth, across, served))
    best = float(_off_safe_end(truth, outcome.served[HINDSIGHT].thresholds)[0])
    title = f"Rolling {measure_name(truth)} as served"
    return [
        _threshold_chart("Threshold as served", truth, across, thresholds, (HINDSIGHT, best)),
        _rolling_chart(title, truth, across, rolling),
    ]


def threshold_plots(outcome: Outcome, name: str | None) -> list[str]:
    """For each of one risk's thresholds, the rolling risk or, on shuffled rows, the threshold."""
    replay = outcome.replay
    rows, in_order = replay.main[0].last.rows, replay.settings.in_order
    across = time_axis(replay.data, rows) if in_order else row_axis(rows)
    draw = _rolling_plot if in_order else _threshold_plot
    return [draw(replay, each, across) for each in outcome.thresholds if each.key.name == name]


def _title(each: ThresholdOutcome) -> str:
    return ALL_ROWS if each.key.segment is None else printable(each.key.segment)


def _rolling_plot(replay: Replay, each: ThresholdOutcome, across: TimeAxis) -> str:
    if each.own is None or each.under_overall is None:
        return ""
    both = list(enumerate((each.own, each.under_overall)))
    lines = [
        _rolling_line(OWN_AND_OVERALL[index], index, each.truth, across, served)
        for index, served in (both if each.key.segment else both[1:])
    ]
    title = f"{_title(each)}: rolling {measure_name(each.truth)}"
    return _rolling_chart(title, each.truth, across, lines)


def _threshold_plot(replay: Replay, each: ThresholdOutcome, across: TimeAxis) -> str:
    [trial], lines = replay.main, []
    points = np.unique(np.linspace(0, len(trial.steps) - 1, _POINTS).astype(np.intp))
    x = across.positions(np.array([step.rows for step in trial.steps])[points])
    both = list(enumerate((each.key, ThresholdKey(each.key.name))))
    for index, key in both if each.key.segment else both[1:]:
        y = _off_safe_end(each.truth, np.array(trial.thresholds(key))[points])
        lines.append(Line(OWN_AND_OVERALL[index], policy_style(index), x, y))
    return _threshold_chart(f"{_title(each)}: threshold", each.truth, across, lines, ("", math.nan))
