"""Line charts as inline SVG. The page's style sheet gives the colours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from rcps_ops._util.arrays import Floats

_WIDTH, _HEIGHT = 520, 310
_LEFT, _RIGHT, _TOP, _BOTTOM = 68, 490, 20, 262


@dataclass(frozen=True)
class Line:
    """Holds each value until the next x. NaN leaves a gap."""

    name: str
    style: str
    x: Floats
    y: Floats
    band: tuple[Floats, Floats] | None = None
    alarms: Sequence[float] = ()


@dataclass(frozen=True)
class Axis:
    """Linear in `warp` of a value, from the first tick to the last, or to `end` beyond it."""

    ticks: list[float]
    text: Callable[[float], str]
    warp: Callable[[Floats], Floats] = np.asarray
    end: float = -math.inf

    def coordinates(self, values: Sequence[float] | Floats, start: float, end: float) -> Floats:
        low, high = self.ticks[0], max(self.ticks[-1], self.end)
        warped = self.warp(np.clip(np.array([low, high, *values], np.float64), low, high))
        return start + (end - start) * (warped[2:] - warped[0]) / (warped[1] - warped[0])  # type: ignore[no-any-return]


def number(value: float) -> str:
    return f"{value:,.12g}"


def linear_axis(low: float, high: float, text: Callable[[float], str] = number) -> Axis:
    rough = ((high - low) or abs(high) or 1) / 6
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= rough)
    first = math.floor(low / step + 1e-9)
    last = max(math.ceil(high / step - 1e-9), first + 1)
    return Axis([count * step for count in range(first, last + 1)], text)


def log_axis(high: float) -> Axis:
    """For counts, from 10 where they go well beyond it."""
    powers = range(1 if high > 100 else 0, math.floor(math.log10(high)) + 1)
    for factors in ((1, 2, 5), (1, 3), (1,)):
        ticks = [factor * 10.0**power for power in powers for factor in factors]
        ticks = [tick for tick in ticks if tick <= high]
        if len(ticks) <= 7:
            break
    return Axis(ticks, number, np.log, high)


def odds_axis(low: float, high: float) -> Axis:
    """For probabilities that crowd against 0 or 1, but are neither."""
    tails = [10.0**power for power in range(-11, 0)]
    ticks = [*tails, 0.5, *(1 - tail for tail in reversed(tails))]
    first = max(at for at, tick in enumerate(ticks) if tick <= low)
    last = max(min(at for at, tick in enumerate(ticks) if tick >= high), first + 1)

    def text(value: float) -> str:
        if 0 < 1 - value < 5e-6:
            return f"1 − {1 - value:.0e}".replace("e-0", "e-")
        return f"{value:g}".replace("e-0", "e-")

    return Axis(ticks[first : last + 1], text, lambda values: np.log(values / (1 - values)))


def _stairs(x: Floats, y: Floats) -> list[list[str]]:
    """The corners of each unbroken stretch."""
    stretches: list[list[str]] = [[]]
    for at in range(len(x)):
        if math.isnan(y[at]):
            stretches.append([])
        else:
            stretches[-1] += [f"{x[to]:.1f},{y[at]:.1f}" for to in (at, min(at + 1, len(x) - 1))]
    return [stretch for stretch in stretches if stretch]


def _draw(line: Line, across: Axis, up: Axis) -> list[str]:
    x, y = across.coordinates(line.x, _LEFT, _RIGHT), up.coordinates(line.y, _BOTTOM, _TOP)
    parts = [f'<g class="{line.style}"><title>{escape(line.name)}</title>']
    if line.band is not None:
        low, high = (up.coordinates(bound, _BOTTOM, _TOP) for bound in line.band)
        gaps = (low + high) * 0  # This is NaN wherever either bound is.
        for lower, upper in zip(_stairs(x, low + gaps), _stairs(x, high + gaps), strict=True):
            parts.append(f'<polygon class="band" points="{" ".join(lower + upper[::-1])}"/>')
    parts += [f'<polyline points="{" ".join(stretch)}"/>' for stretch in _stairs(x, y)]
    if not math.isnan(y[-1]):
        parts.append(f'<circle cx="{x[-1]:.1f}" cy="{y[-1]:.1f}" r="3.5"/>')
    parts += [
        f'<path class="alarm" d="M{at:.1f},{_BOTTOM}V{_TOP}"/>'
        f'<path class="flag" d="M{at:.1f},{_TOP}l-5,-9h10z"><title>drift alarm</title></path>'
        for at in across.coordinates(line.alarms, _LEFT, _RIGHT)
    ]
    return [*parts, "</g>"]


def chart(
    title: str,
    x_title: str,
    across: Axis,
    up: Axis,
    lines: list[Line],
    level: tuple[str, float],
    if_empty: str = "nothing useful was certified",
) -> str:
    """`level` is a named horizontal line, such as the target."""
    parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">']
    for tick, y in zip(up.ticks, up.coordinates(up.ticks, _BOTTOM, _TOP), strict=True):
        parts.append(
            f'<path class="grid" d="M{_LEFT},{y:.1f}H{_RIGHT}"/>'
            f'<text x="{_LEFT - 8}" y="{y + 4:.1f}" text-anchor="end">{up.text(tick)}</text>'
        )
    for tick, x in zip(across.ticks, across.coordinates(across.ticks, _LEFT, _RIGHT), strict=True):
        parts.append(
            f'<path class="grid" d="M{x:.1f},{_BOTTOM}v5"/>'
            f'<text x="{x:.1f}" y="{_BOTTOM + 19}" text-anchor="middle">{across.text(tick)}</text>'
        )
    middle = (_LEFT + _RIGHT) / 2
    parts.append(f'<text x="{middle}" y="{_HEIGHT - 6}" text-anchor="middle">{x_title}</text>')
    for line in reversed(lines):  # The first line is drawn last, to lie on top.
        parts += _draw(line, across, up)
    if all(np.isnan(line.y).all() for line in lines):
        parts.append(
            f'<text class="name" x="{middle}" y="{_HEIGHT / 2}" text-anchor="middle">'
            f"{escape(if_empty)}</text>"
        )
    if not math.isnan(level[1]):
        [y] = up.coordinates([level[1]], _BOTTOM, _TOP)
        values = np.concatenate([line.y for line in lines])
        is_crowded_above = (values > level[1]).sum() > (values < level[1]).sum()
        name_y = y + 15 if is_crowded_above and y < _BOTTOM - 16 else y - 6
        parts.append(
            f'<path class="level" d="M{_LEFT},{y:.1f}H{_RIGHT}"/>'
            f'<text class="name" x="{_LEFT + 4}" y="{name_y:.1f}">{escape(level[0])}</text>'
        )
    return f"<figure><figcaption>{escape(title)}</figcaption>{''.join(parts)}</svg></figure>"
