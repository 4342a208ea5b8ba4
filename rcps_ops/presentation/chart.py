"""Line charts as inline SVG, for the live page and for reports. `STYLE` gives their looks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from xml.etree.ElementTree import Element

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.presentation.axes import Axis
from rcps_ops.presentation.markup import tag

STYLE = (files(__package__) / "chart.css").read_text("utf-8")

_WIDTH = 420
_HEIGHT = 246
_TOP = 8
_BOTTOM = 206
_RIGHT = 412
_CHARACTER_WIDTH = 7
_SWATCHES = {"band": "M0,0H16V10H0z", "safe-end": "M0,0H16V10H0z", "alarm": "M8,0V10"}

_Scale = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Layer:
    """A line, the area between two lines, or vertical marks.

    Attributes:
        name: For the legend, which leaves out a layer with no name.
        style: Classes of the style sheet, joined by dots.
        x: The positions along the horizontal axis.
        y: The values there. NaN leaves a gap, and None draws a vertical mark at each position.
        other_y: The other edge of an area.
        is_stepped: Whether each value holds until the next position.
    """

    name: str
    style: str
    x: Floats
    y: Floats | None = None
    other_y: Floats | None = None
    is_stepped: bool = False


def level(name: str, value: float, across: Axis) -> Layer:
    """A horizontal line, such as the target."""
    return Layer(name, "limit", np.array([across.low, across.high]), np.full(2, value))


def _outline(layer: Layer, to_x: _Scale, to_y: _Scale) -> str:
    """The commands of the layer's SVG path. There are none if it has nothing to show."""
    x = to_x(layer.x)
    if layer.y is None:
        return "".join(f"M{across:.1f},{_TOP}V{_BOTTOM}" for across in x)
    edges = [to_y(each) for each in (layer.y, layer.other_y) if each is not None]
    known = np.flatnonzero(~np.isnan(sum(edges)))
    if not len(known):
        return ""
    commands = []
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        x_rows = y_rows = run
        if layer.is_stepped:
            x_rows = np.minimum(np.column_stack([run, run + 1]).ravel(), len(x) - 1)
            y_rows = run.repeat(2)
        points, *back = (np.column_stack([x[x_rows], y[y_rows]]).tolist() for y in edges)
        if back:
            points += reversed(back[0])
        commands.append("M" + " ".join(f"{across:.1f},{up:.1f}" for across, up in points))
    return "".join(commands)


def _legend_entry(layer: Layer) -> Element:
    shape = _SWATCHES.get(layer.style.partition(".")[0], "M0,5H16")
    swatch = tag(f"path.{layer.style}", d=shape)
    return tag("span", tag("svg", swatch, viewBox="0 0 16 10", aria_hidden="true"), layer.name)


def _grid(across: Axis, up: Axis, left: float) -> list[Element]:
    parts = []
    for tick, y in zip(up.ticks, up.coordinates(up.ticks, _BOTTOM, _TOP), strict=True):
        parts.append(tag("path.grid", d=f"M{left},{y:.1f}H{_RIGHT}"))
        parts.append(tag("text", up.text(tick), x=left - 7, y=f"{y + 4:.1f}", text_anchor="end"))
    for tick, x in zip(across.ticks, across.coordinates(across.ticks, left, _RIGHT), strict=True):
        text = across.text(tick)
        parts.append(tag("path.grid", d=f"M{x:.1f},{_BOTTOM}v5"))
        if x + _CHARACTER_WIDTH * len(text) / 2 < _WIDTH:
            parts.append(tag("text", text, x=f"{x:.1f}", y=_BOTTOM + 18, text_anchor="middle"))
    return parts


def chart(
    title: str, across: Axis, up: Axis, layers: Sequence[Layer], if_empty: str = ""
) -> Element:
    """A figure whose first layer lies on top. It shows `if_empty` if no series has a value."""
    left = 10 + _CHARACTER_WIDTH * max(len(up.text(tick)) for tick in up.ticks)
    to_x = partial(across.coordinates, start=left, end=_RIGHT)
    to_y = partial(up.coordinates, start=_BOTTOM, end=_TOP)
    outlines = [(layer, _outline(layer, to_x, to_y)) for layer in layers]
    drawn = [(layer, outline) for layer, outline in outlines if outline]
    paths = [tag(f"path.{layer.style}", d=outline) for layer, outline in reversed(drawn)]
    # A nested svg clips its content to the plotting area.
    area = {"x": left - 2, "y": _TOP - 2, "width": _RIGHT - left + 4, "height": _BOTTOM - _TOP + 4}
    parts = _grid(across, up, left)
    parts.append(tag("svg", *paths, viewBox=" ".join(map(str, area.values())), **area))
    middle = (left + _RIGHT) / 2
    parts.append(tag("text", across.title, x=middle, y=_HEIGHT - 4, text_anchor="middle"))
    if not any(layer.style.startswith("series") for layer, _ in drawn):
        parts.append(tag("text", if_empty, x=middle, y=_BOTTOM / 2, text_anchor="middle"))
    return tag(
        "figure.card",
        tag("figcaption", title),
        tag("div.legend", *(_legend_entry(layer) for layer, _ in drawn if layer.name)),
        tag("svg.plot", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title),
    )


def sparkline(across: Axis, up: Axis, layers: Sequence[Layer]) -> Element:
    to_x = partial(across.coordinates, start=0, end=110)
    to_y = partial(up.coordinates, start=25, end=3)
    paths = (tag(f"path.{layer.style}", d=_outline(layer, to_x, to_y)) for layer in layers)
    return tag("svg.sparkline", *paths, viewBox="0 0 110 28", aria_hidden="true")
