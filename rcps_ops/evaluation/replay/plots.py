"""The charts of a replay: each policy's progress, and what was served over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.evaluation.replay.outcome import HINDSIGHT, ReplayOutcome, ThresholdOutcome
from rcps_ops.evaluation.replay.run import Replay, Trial
from rcps_ops.evaluation.trial import Step
from rcps_ops.evaluation.truth import RiskCurve, ServedSummary, plotted_points
from rcps_ops.io.datasets import Dataset
from rcps_ops.presentation.axes import Axis, date_axis, linear_axis, log_axis, number, odds_axis
from rcps_ops.presentation.chart import Layer, chart, level
from rcps_ops.presentation.wording import exact_percent, short_name, target_percent

_COLOURS = 5
_UNIX_SECONDS = 1e9, 4e9  # the years 2001 to 2096
_LARGEST_STEP_BACK = 0.02  # of the whole span; a plot cannot show less disorder than this
_OWN_AND_OVERALL = ("its own threshold", "the threshold for all rows")
_NOTHING_CERTIFIED = "nothing useful was certified"
_ONLY_SAFE_END = "only the safe end was served"

Position = Callable[[Step], int]


@dataclass(frozen=True)
class RowAxis:
    """A horizontal axis, with the position of each row along it."""

    axis: Axis
    times: Floats | None = None

    def positions(self, rows: Ints) -> Floats:
        if self.times is None:
            return rows.astype(np.float64)
        return self.times[np.minimum(rows, len(self.times) - 1)]


def goes_back(times: Floats) -> bool:
    """Whether the rows are plainly not in the order of their times."""
    step_back = (np.maximum.accumulate(times) - times).max()
    return bool(step_back > _LARGEST_STEP_BACK * np.ptp(times))


def _count_axis(most: float, title: str) -> Axis:
    return linear_axis(0, max(most, 6), title=title)


def _time_axis(data: Dataset, rows: int) -> RowAxis:
    """For the first `rows` rows. Times that do not rise cannot be an axis."""
    times = None if data.times is None else data.times[:rows]
    if times is None or not np.ptp(times) or goes_back(times):
        return RowAxis(_count_axis(rows, "events"))
    times = np.maximum.accumulate(times)
    if data.times_are_dates:
        return RowAxis(date_axis(times[0], times[-1]), times)
    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = times / per_second
        if _UNIX_SECONDS[0] <= seconds[0] <= seconds[-1] < _UNIX_SECONDS[1]:
            return RowAxis(date_axis(seconds[0], seconds[-1]), seconds)
    return RowAxis(linear_axis(times[0], times[-1], title="time"), times)


def colour(index: int) -> str:
    """The class of the style sheet that colours the line with this index."""
    return f"colour-{index % _COLOURS}"


def _line(name: str, index: int, x: Floats, y: Floats) -> Layer:
    return Layer(name, f"series.{colour(index)}", x, y, is_stepped=True)


def _alarms(name: str, index: int, x: Floats) -> Layer:
    return Layer(f"drift alarm of {name}", f"alarm.{colour(index)}", x)


def _span(layers: list[Layer], *others: float) -> tuple[float, float]:
    edges = [edge for each in layers for edge in (each.y, each.other_y) if edge is not None]
    values = np.concatenate([*edges, others])
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    return float(values.min()), float(values.max())


def _threshold_chart(title: str, across: Axis, layers: list[Layer], if_empty: str) -> Element:
    low, high = _span(layers)
    finals = [each.y[-1] for each in layers if each.is_stepped and each.y is not None]
    is_crowded = any(abs(final - 0.5) > 0.49 for final in finals)
    if is_crowded and 1e-11 <= low <= high <= 1 - 1e-11:
        return chart(title, across, odds_axis(low, high), layers, if_empty)
    return chart(title, across, linear_axis(low, high), layers, if_empty)


def _risk_chart(title: str, truth: RiskCurve, across: Axis, lines: list[Layer]) -> Element:
    risk = truth.risk
    layers = [*lines, level(f"target {target_percent(risk)}", risk.stated_target, across)]
    up = linear_axis(*_span(layers, risk.stated(0.0)), exact_percent)
    return chart(title, across, up, layers, "no row counted")


def _threshold_paths(
    replay: Replay, trials: list[Trial], position: Position
) -> tuple[Floats, Floats]:
    """Positions, and the thresholds at each: one trial's, or three quantiles of many."""
    paths = [np.array([(position(s), s.threshold) for s in trial.steps]).T for trial in trials]
    if len(trials) == 1:
        return paths[0][0], paths[0][1:]
    x = np.unique(np.concatenate([path[0] for path in paths]))
    x = x[plotted_points(len(x))]
    held = np.sort([y[np.searchsorted(at, x, "right") - 1] for at, y in paths], axis=0)
    if replay.truth.safe_end < replay.truth.risk.thresholds[0]:
        held = held[::-1]
    tenth = len(trials) // 10
    return x, held[[len(trials) // 2, tenth, -1 - tenth]]


def _policy_layers(
    replay: Replay, position: Position, value: Callable[[float], float]
) -> list[Layer]:
    """Each policy's `value` of its threshold, with its alarms, and the first one's spread."""
    layers = []
    for index, (policy, trials) in enumerate(replay.trials.items()):
        x, thresholds = _threshold_paths(replay, trials, position)
        y, *band = np.vectorize(value, otypes=[np.float64])(thresholds)
        alarms = [position(step) for trial in trials for step in trial.alarms]
        layers.append(_line(policy, index, x, y))
        layers.append(_alarms(policy, index, np.array(alarms, np.float64)))
        if band and index == 0:
            layers.append(Layer("", f"band.{colour(0)}", x, band[0], band[1], is_stepped=True))
    return layers


def _label_axis(replay: Replay) -> Axis:
    spent = [max(trial.last.labels for trial in trials) for trials in replay.trials.values()]
    most = max(2, *spent)
    if most <= 3 * min(spent):
        return _count_axis(most, "labels")
    return log_axis(most, "labels")


def policy_plots(replay: Replay) -> list[Element]:
    """How each policy came to its threshold in certify."""
    truth = replay.truth

    def threshold(value: float) -> float:
        return value if truth.is_useful(value) and abs(value) < ENDLESS else math.nan

    def effect(value: float) -> float:
        return math.nan if math.isnan(threshold(value)) else truth.effect_of(value) or 0.0

    def with_best(across: Axis, position: Position, value: Callable[[float], float]) -> list[Layer]:
        best = level("with every label known", value(truth.best), across)
        return [*_policy_layers(replay, position, value), best]

    across = _label_axis(replay)
    labels = attrgetter("labels")
    layers = with_best(across, labels, threshold)
    charts = [_threshold_chart("Threshold", across, layers, _NOTHING_CERTIFIED)]

    title = f"{short_name(truth.risk).capitalize()} over the whole file"
    layers = _policy_layers(replay, labels, truth.stated_of)
    charts.append(_risk_chart(title, truth, across, layers))

    if truth.effect_name:
        layers = with_best(across, labels, effect)
        text = exact_percent if truth.effect_name.startswith("share") else number
        up = linear_axis(*_span(layers, 0), text)
        charts.append(chart(truth.effect_name.capitalize(), across, up, layers, _NOTHING_CERTIFIED))

    rows = max(trial.last.rows for trials in replay.trials.values() for trial in trials)
    across = _count_axis(rows, "events")
    layers = with_best(across, attrgetter("rows"), threshold)
    in_time = _threshold_chart("Threshold as events arrive", across, layers, _NOTHING_CERTIFIED)
    return [in_time, *charts] if replay.settings.in_order else [*charts, in_time]


def _off_safe_end(truth: RiskCurve, thresholds: Floats) -> Floats:
    return np.where(thresholds == truth.safe_end, np.nan, thresholds)


def _rolling_line(
    name: str, index: int, truth: RiskCurve, across: RowAxis, of: ServedSummary
) -> Layer:
    return _line(name, index, across.positions(of.sampled_rows), truth.risk.stated(of.rolling_risk))


def mode_plots(outcome: ReplayOutcome) -> list[Element]:
    """The threshold and the rolling risk of each mode, beside those of a fixed threshold."""
    replay = outcome.replay
    truth = replay.truth
    across = _time_axis(replay.data, max(served.rows for served in outcome.served.values()))
    certify = replay.other_mode if replay.settings.mode == "track" else replay.main[0]
    thresholds = []
    rolling = []
    for index, (name, served) in enumerate(outcome.served.items()):
        y = _off_safe_end(truth, served.thresholds)
        if name == HINDSIGHT:
            thresholds.append(level(name, y[0], across.axis))
            continue
        thresholds.append(_line(name, index, across.positions(served.sampled_rows), y))
        rolling.append(_rolling_line(name, index, truth, across, served))
        if name == "certify" and certify:
            alarms = np.array([step.rows for step in certify.alarms], np.intp)
            thresholds.append(_alarms(name, index, across.positions(alarms)))
    return [
        _threshold_chart("Threshold as served", across.axis, thresholds, _ONLY_SAFE_END),
        _risk_chart(f"Rolling {short_name(truth.risk)} as served", truth, across.axis, rolling),
    ]


def threshold_plots(outcome: ReplayOutcome, name: str | None) -> list[Element]:
    """For each of one risk's thresholds, the rolling risk or, on shuffled rows, the threshold."""
    replay = outcome.replay
    rows = replay.main[0].last.rows
    named = [each for each in outcome.thresholds if each.key.name == name]
    if replay.settings.in_order:
        across = _time_axis(replay.data, rows)
        return [_rolling_plot(each, across) for each in named if each.own]
    return [_threshold_plot(replay, each, _count_axis(rows, "events")) for each in named]


def _rolling_plot(each: ThresholdOutcome, across: RowAxis) -> Element:
    own = each.own if each.key.segment else None
    lines = [
        _rolling_line(_OWN_AND_OVERALL[index], index, each.truth, across, served)
        for index, served in enumerate((own, each.under_overall))
        if served
    ]
    title = f"{each.title}: rolling {short_name(each.truth.risk)}"
    return _risk_chart(title, each.truth, across.axis, lines)


def _threshold_plot(replay: Replay, each: ThresholdOutcome, across: Axis) -> Element:
    [trial] = replay.main
    points = plotted_points(len(trial.steps))
    x = np.array([step.rows for step in trial.steps], np.float64)[points]
    own = each.key if each.key.segment else None
    lines = []
    for index, key in enumerate((own, ThresholdKey(each.key.name))):
        if key:
            y = _off_safe_end(each.truth, np.array(trial.thresholds(key))[points])
            lines.append(_line(_OWN_AND_OVERALL[index], index, x, y))
    return _threshold_chart(f"{each.title}: threshold", across, lines, _ONLY_SAFE_END)
