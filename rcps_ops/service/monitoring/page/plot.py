"""Plots over time, as inline SVG. The style sheet gives the colours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.evaluation.replay.chart import linear_axis
from rcps_ops.service.monitoring.page.markup import tag

_WIDTH, _HEIGHT = 420, 230
_TOP, _BOTTOM, _RIGHT = 8, 206, 412
_CHARACTER_WIDTH = 7
_DAY = 86_400
_TIME_STEPS = (
    *(1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720)),
    *(_DAY * days for days in (1, 2, 7, 14, 28)),
)
_MOST_TIME_TICKS = 5
_SWATCHES = {"band": "M0,0H16V10H0z", "safe-end": "M0,0H16V10H0z", "generation": "M8,0V10"}


@dataclass(frozen=True)
class Layer:
    """A line, or with `other` the area between two lines. NaN leaves a gap."""

    name: str
    style: str
    values: Floats
    other: Floats | None = None
    is_stepped: bool = False
    """Whether each value holds until the next time."""


def _scaled(values: Floats, low: float, high: float, start: float, end: float) -> Floats:
    # A value far off the axis is drawn just outside the plot, which hides it.
    return start + (end - start) * np.clip((values - low) / ((high - low) or 1), -1, 2)


def _path(layer: Layer, x: Floats, to_y: Callable[[Floats], Floats]) -> Element | None:
    sides = [to_y(each) for each in (layer.values, layer.other) if each is not None]
    known = np.flatnonzero(~np.isnan(sum(sides)))
    if not len(known):
        return None
    commands = []
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        x_rows = y_rows = run
        if layer.is_stepped:
            x_rows = np.minimum(np.column_stack([run, run + 1]).ravel(), len(x) - 1)
            y_rows = run.repeat(2)
        outline, *back = (np.column_stack([x[x_rows], y[y_rows]]).tolist() for y in sides)
        outline += back[0][::-1] if back else []
        commands.append("M" + " ".join(f"{across:.1f},{up:.1f}" for across, up in outline))
    return tag(f"path.{layer.style}", d="".join(commands))


def _time_ticks(start: float, end: float) -> list[tuple[float, str]]:
    length = end - start
    step = next((each for each in _TIME_STEPS if length <= each * _MOST_TIME_TICKS), length / 4)
    form = "%H:%M:%S" if step < 60 else "%H:%M" if step < _DAY / 4 else "%a %H:%M"
    form = "%b %d" if step >= _DAY else form
    ticks = [step * at for at in range(math.ceil(start / step), math.floor(end / step) + 1)]
    return [(tick, format(datetime.fromtimestamp(tick, UTC), form)) for tick in ticks]


def _legend_entry(name: str, style: str) -> Element:
    swatch = tag(f"path.{style}", d=_SWATCHES.get(style, "M0,5H16"))
    return tag("span", tag("svg", swatch, viewBox="0 0 16 10", aria_hidden="true"), name)


def plot(
    title: str,
    times: Floats,
    layers: Sequence[Layer],
    extent: tuple[float, float],
    tick_text: Callable[[float], str],
    generation_starts: Sequence[float] = (),
) -> Element:
    """The vertical axis covers `extent`, and the first layer lies on top."""
    ticks = linear_axis(*extent).ticks
    texts = [tick_text(tick) for tick in ticks]
    left = 10 + _CHARACTER_WIDTH * max(map(len, texts))

    def to_x(values: Floats) -> Floats:
        return _scaled(values, times[0], times[-1], left, _RIGHT)

    def to_y(values: Floats) -> Floats:
        return _scaled(values, ticks[0], ticks[-1], _BOTTOM, _TOP)

    axes = []
    for text, y in zip(texts, to_y(np.array(ticks)), strict=True):
        axes.append(tag("path.grid", d=f"M{left},{y:.1f}H{_RIGHT}"))
        axes.append(tag("text", text, x=left - 7, y=f"{y + 4:.1f}", text_anchor="end"))
    for tick, text in _time_ticks(times[0], times[-1]):
        [x] = to_x(np.array([tick]))
        axes.append(tag("path.grid", d=f"M{x:.1f},{_BOTTOM}v5"))
        if x + _CHARACTER_WIDTH * len(text) / 2 < _WIDTH:
            axes.append(tag("text", text, x=f"{x:.1f}", y=_BOTTOM + 18, text_anchor="middle"))

    drawn = [(each.name, each.style, _path(each, to_x(times), to_y)) for each in layers]
    if marks := "".join(f"M{x:.1f},{_TOP}V{_BOTTOM}" for x in to_x(np.array(generation_starts))):
        drawn.append(("new generation", "generation", tag("path.generation", d=marks)))
    legend = [
        _legend_entry(name, style) for name, style, path in drawn if name and path is not None
    ]
    # A nested svg clips its content to the plotting area.
    area = {"x": 0, "y": _TOP - 1, "width": _WIDTH, "height": _BOTTOM - _TOP + 2}
    paths = (path for *_, path in reversed(drawn))
    data = tag("svg", *paths, viewBox=" ".join(map(str, area.values())), **area)
    return tag(
        "figure.card",
        tag("figcaption", title),
        tag("div.row.legend", *legend),
        tag(
            "svg.plot", *axes, data, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title
        ),
    )


def sparkline(times: Floats, layers: Sequence[Layer], extent: tuple[float, float]) -> Element:
    x = _scaled(times, times[0], times[-1], 0, 110)
    paths = (_path(each, x, lambda values: _scaled(values, *extent, 25, 3)) for each in layers)
    return tag("svg.sparkline", *paths, viewBox="0 0 110 28", aria_hidden="true")
