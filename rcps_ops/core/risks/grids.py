"""The candidate thresholds. Stored state refers to them by index, so they must never change."""

from functools import cache

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.errors import ConfigError

ENDLESS = 1e200
"""Stands for infinity, which JSON lacks. It is beyond the ratio of any two accepted inputs."""


def _rounded(values: Floats, digits: int) -> Floats:
    # Rounding hides the last-bit differences between one platform's exp and another's.
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _check(size: int) -> None:
    if not isinstance(size, int | np.integer) or not 20 <= size <= 200_000:
        raise ConfigError(f"grid_size must be from 20 to 200000, not {size!r}")


def _shared(values: Floats) -> Floats:
    values.flags.writeable = False
    return values


@cache
def probabilities(size: int = 2000) -> Floats:
    """About `size` rising points from 0 to 1: evenly spaced, and closer toward the two ends."""
    _check(size)
    steps = size // 2
    even = np.arange(steps + 1) / steps
    halves = np.arange(steps // 5) / (2 * steps)
    quarters = np.arange(steps // 5) / (4 * steps)
    ratios = _rounded(np.geomspace(1e-10, min(10 / steps, 0.1), size // 4), 5)
    tail = np.concatenate([ratios, quarters, halves])
    return _shared(np.unique(np.round(np.concatenate([even, tail, 1 - tail]), 15)))


@cache
def logits(size: int = 2000) -> Floats:
    """The same points as log-odds."""
    inner = probabilities(size)[1:-1]
    odds = _rounded(np.log(inner) - np.log1p(-inner), 9)
    return _shared(np.concatenate([[-ENDLESS], odds, [ENDLESS]]))


@cache
def spread_over(low: float, high: float, size: int = 2000) -> Floats:
    """The points of `probabilities` stretched from `low` to `high`, for scores of any size."""
    width = high - low
    # A point just beyond each end tells the scores at that end from those outside the range.
    shares = np.concatenate([[-1e-10], probabilities(size)[1:-1], [1 + 1e-10]])
    points = _rounded(low + width * shares, 15)
    return _shared(np.unique([-ENDLESS, low, *points, high, ENDLESS]))


@cache
def penalised_masses(size: int, penalty: float) -> Floats:
    """Rising thresholds for RAPS: the probabilities, and then 1 plus multiples of `penalty`."""
    masses = probabilities(size)
    # Sets of up to 25 penalised classes get even steps. Larger ones get steps of a fixed ratio.
    steps = np.r_[np.linspace(0, 25, size // 4 + 1), np.geomspace(25, 2**21, size // 4)]
    return _shared(np.unique([*masses, *_rounded(1 + penalty * steps, 10), ENDLESS]))


@cache
def widths(size: int = 16_000) -> Floats:
    """Rising half-widths in any unit: fine from 1e-6 to 1e9, and coarser far beyond."""
    _check(size)
    outer = size // 24 + 1
    parts = [
        np.geomspace(1e-18, 1e-6, outer),
        np.geomspace(1e-6, 1e9, size - 2 * outer),
        np.geomspace(1e9, 1e21, outer),
    ]
    return _shared(np.unique([0.0, *_rounded(np.concatenate(parts), 6), ENDLESS]))
