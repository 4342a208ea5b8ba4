"""The axes of charts: linear, logarithmic, in odds, and in calendar time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from rcps_ops._util.arrays import Floats

_MOST_DATE_TICKS = 5
_DATE_STEPS = (  # a unit of numpy's, its multiples, and the format of a tick
    ("s", (1, 2, 5, 15, 30), "%H:%M:%S"),
    ("m", (1, 2, 5, 15, 30), "%H:%M"),
    ("h", (1, 2, 3), "%H:%M"),
    ("h", (6, 12), "%a %H:%M"),
    ("D", (1, 2, 4, 7, 14), "%d %b"),
    ("M", (1, 2, 3, 6), "%b %Y"),
    ("Y", (1, 2, 5, 10, 100, 2000), "%Y"),
)


def number(value: float) -> str:
    return f"{value:,.12g}"


@dataclass(frozen=True)
class Axis:
    """Runs from `low` to `high`, and is linear in `warp` of a value."""

    low: float
    high: float
    ticks: Sequence[float] = ()
    text: Callable[[float], str] = number
    warp: Callable[[Floats], Floats] = np.asarray
    title: str = ""

    def coordinates(self, values: Sequence[float] | Floats, start: float, end: float) -> Floats:
        """A value far off the axis lands just outside the chart, which hides it."""
        with np.errstate(divide="ignore"):
            warped = self.warp(np.array([self.low, self.high, *values], np.float64))
        shares: Floats = (warped[2:] - warped[0]) / ((warped[1] - warped[0]) or 1)
        return start + (end - start) * np.clip(shares, -1, 2)


def linear_axis(
    low: float, high: float, text: Callable[[float], str] = number, title: str = ""
) -> Axis:
    """Widened to begin and end on a round tick."""
    rough = ((high - low) or abs(high) or 1) / 6
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= rough)
    first = math.floor(low / step + 1e-9)
    last = max(math.ceil(high / step - 1e-9), first + 1)
    ticks = [count * step for count in range(first, last + 1)]
    return Axis(ticks[0], ticks[-1], ticks, text, title=title)


def log_axis(high: float, title: str) -> Axis:
    """For counts, from 10 where they go well beyond it."""
    powers = range(1 if high > 100 else 0, math.floor(math.log10(high)) + 1)
    for factors in ((1, 2, 5), (1, 3), (1,)):
        ticks = [factor * 10.0**power for power in powers for factor in factors]
        ticks = [tick for tick in ticks if tick <= high]
        if len(ticks) <= 7:
            break
    return Axis(ticks[0], high, ticks, number, np.log, f"{title} (log scale)")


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

    def log_odds(values: Floats) -> Floats:
        return np.log(values / (1 - values))

    return Axis(ticks[first], ticks[last], ticks[first : last + 1], text, log_odds)


def date_axis(start: float, end: float) -> Axis:
    """Between two Unix times, with ticks on round times of the calendar."""
    moments = np.floor([start, end]).astype(np.int64).astype("M8[s]")
    unit, step, form = next(
        (unit, step, form)
        for unit, steps, form in _DATE_STEPS
        for step in steps
        if np.ptp(moments.astype(f"M8[{unit}]").astype(np.int64)) <= _MOST_DATE_TICKS * step
    )
    first, last = moments.astype(f"M8[{unit}]").astype(np.int64)
    dates = np.arange(first - first % step, last + 1, step).astype(f"M8[{unit}]")
    ticks = [tick for tick in dates.astype("M8[s]").astype(np.float64).tolist() if tick >= start]

    def text(tick: float) -> str:
        return datetime.fromtimestamp(tick, UTC).strftime(form)

    return Axis(start, end, ticks, text, title="time (UTC)")
