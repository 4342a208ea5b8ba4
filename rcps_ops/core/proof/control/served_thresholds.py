"""Which threshold an event was served with, as indices of the grid."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.records import Served
from rcps_ops.core.risks.base import Risk

_MOST_REMEMBERED = 2048  # published thresholds


def locate(risk: Risk, thresholds: Floats) -> tuple[Ints, Ints]:
    """The grid indices on the less and on the more conservative side of each threshold.

    The two are equal for a threshold on the grid. The first is −1 beyond its least conservative
    end, and for a custom risk beyond either end.
    """
    grid = risk.thresholds
    sign = 1.0 if grid[-1] >= grid[0] else -1.0
    order = np.argsort(sign * grid, kind="stable")
    rising = sign * grid[order]
    values = sign * thresholds
    below = rising.searchsorted(values, "right") - 1
    above = np.minimum(rising.searchsorted(values, "left"), risk.safe_index)
    is_beyond = below < 0
    if risk.label_kind == "custom":
        is_beyond |= values > rising[-1]
    pair = np.where(is_beyond, -1, order[below]), order[above]
    return np.minimum(*pair), np.maximum(*pair)


def locate_one(risk: Risk, threshold: float) -> tuple[int, int]:
    index, neighbour = locate(risk, np.array([threshold], np.float64))
    return int(index[0]), int(neighbour[0])


def with_stated(risk: Risk, assumed: Served, stated: Floats | None) -> Served:
    """Events count at the threshold that they state, and otherwise at the assumed one."""
    if stated is None:
        return assumed
    is_stated = ~np.isnan(stated)
    if not is_stated.any():
        return assumed
    if (stated == stated[0]).all():
        return Served(*locate_one(risk, stated[0]))
    index, neighbour = locate(risk, stated)
    return Served(
        np.where(is_stated, index, assumed.index),
        np.where(is_stated, neighbour, assumed.neighbour),
        np.where(is_stated, 1.0, assumed.w),
    )


class PublishedHistory:
    """When each threshold of a generation was published, as pairs of grid indices."""

    def __init__(self) -> None:
        self._times = np.empty(0)
        self._indices = np.empty((2, 0), np.intp)

    @property
    def last_time(self) -> float:
        return float(self._times.max(initial=-np.inf))

    def add(self, time: float, indices: tuple[int, int]) -> None:
        if len(self._times) and tuple(self._indices[:, -1]) == indices:
            return
        self._times = np.append(self._times, max(time, self.last_time))
        self._indices = np.column_stack([self._indices, indices])
        if len(self._times) > _MOST_REMEMBERED:
            # The oldest entry stands for all that are forgotten, from the least conservative of
            # them to the most.
            self._indices[:, 0] = self._indices[0, :2].min(), self._indices[1, :2].max()
            self._times = np.delete(self._times, 1)
            self._indices = np.delete(self._indices, 1, axis=1)

    def widen_last(self, index: int) -> None:
        """Note that since the last entry, any threshold as far as `index` may have been served."""
        if len(self._times):
            self._indices[0, -1] = min(self._indices[0, -1], index)
            self._indices[1, -1] = max(self._indices[1, -1], index)

    def served(self, timestamps: Floats) -> Served:
        """The threshold of each event's time. An event from before the first has no weight."""
        if len(self._times) and timestamps.min() >= self._times[-1]:
            return Served(*self._indices[:, -1].tolist())
        entries, indices = self.at(timestamps)
        return Served(indices[0], indices[1], (entries >= 0).astype(np.float64))

    def at(self, timestamps: Floats) -> tuple[Ints, Ints]:
        """Each event's entry (−1 before the first), and its indices of shape (2, n_events)."""
        if not len(self._times):
            return np.full(len(timestamps), -1), np.zeros((2, len(timestamps)), np.intp)
        entries = self._times.searchsorted(timestamps, "right") - 1
        return entries, self._indices.take(entries, axis=1)

    def snapshot(self) -> list[Any]:
        return [self._times.copy(), self._indices.astype(np.int32)]

    def restore(self, state: list[Any]) -> None:
        self._times = state[0].copy()
        self._indices = state[1].astype(np.intp)
