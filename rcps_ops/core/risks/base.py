"""The interface of a risk.

Thresholds run from the most useful (index 0) to the safe end (the last index). Each event has
one *edge*: the index from which it is on the safe side. Its label gives a *miss* in [0, 1] at
each index. The loss is `base + miss * stake`, where base and stake depend only on the side of
the edge. So every loss is a step function, and sums over events need no pass over the grid.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.errors import InvalidRowsError

Items = Sequence[Any] | np.ndarray[Any, Any]
"""One entry an event: a score, a row of scores, a mapping from class to score, or a label."""

Table = tuple[tuple[int, int], tuple[int, int]]
"""Indexed [before the edge, from the edge on][no miss, miss]."""


class Steps(NamedTuple):
    """A step function an event: `levels[i, s]` holds once `s` of `edges[i]` have been reached."""

    edges: Ints
    levels: Floats

    @classmethod
    def constant(cls, levels: Floats) -> "Steps":
        return cls(np.empty((len(levels), 0), np.intp), levels[:, None])

    @classmethod
    def one_until(cls, edges: Ints) -> "Steps":
        return cls(edges[:, None], np.tile([1.0, 0.0], (len(edges), 1)))

    def at(self, index: int | Ints) -> Floats:
        reached = (self.edges <= np.reshape(index, (-1, 1))).sum(axis=1)
        return self.levels[np.arange(len(reached)), reached]  # type: ignore[no-any-return, unused-ignore]

    def split_at(self, edges: Ints) -> "Steps":
        """The same misses with one more step, the last, at each event's edge."""
        edge = edges[:, None]
        return Steps(
            np.hstack([np.minimum(self.edges, edge), edge]),
            np.hstack([self.levels, self.levels[:, -1:]]),
        )


class Risk(ABC):
    """A ratio E[counted] / E[among], held at or below `target`."""

    name: str
    rule: str
    """The serving rule, as published beside each threshold."""
    fields: ClassVar[tuple[str, ...]]
    """The event fields that can hold its input, in order of preference."""
    options: ClassVar[tuple[str, ...]] = ()
    counted: ClassVar[Table] = ((0, 1), (0, 0))
    among: ClassVar[Table] = ((1, 1), (1, 1))
    logits: bool = False
    fixed_width: bool = False
    """Whether every list of scores must be as long as the first one seen."""

    def __init__(self, target: float, thresholds: Floats, betas: Floats) -> None:
        self.target = target
        self.thresholds = thresholds
        self.betas = betas
        self.top = len(thresholds) - 1
        # E[counted] / E[among] ≤ θ is the same as E[counted + θ(1 − among)] ≤ θ.
        loss = np.array(self.counted) + target * (1.0 - np.array(self.among))
        self.base: Floats = loss[:, 0]
        self.stake: Floats = loss[:, 1] - loss[:, 0]
        self.starts = self._choose_starts()
        self.fingerprint = (self.name, self.rule, target, _digest(np.r_[thresholds, self.starts]))

    def _choose_starts(self) -> tuple[int, ...]:
        """The indices from which certification walks down, highest first."""
        if self.among[1] != (0, 0):
            return (self.top - 1,)
        # Nothing is counted near the safe end, so no evidence could ever arrive there.
        starts = np.searchsorted(self.betas, [0.999, 0.98, 0.9, 0.8, 0.65, 0.5, 0.25])
        return tuple(sorted(set(np.minimum(starts, self.top - 1).tolist()), reverse=True))

    @abstractmethod
    def read(self, items: Items) -> Floats:
        """Check a batch of model outputs and stack it. Raises `InvalidRowsError`."""

    def edges(self, scores: Floats) -> Ints:
        return np.full(len(scores), self.top, np.intp)

    @abstractmethod
    def estimate(self, scores: Floats, index: int) -> Floats:
        """The model's own expectation of each event's miss at one threshold."""

    @abstractmethod
    def read_label(self, item: Any, label: Any) -> Any:
        """The label in the form that `misses` takes. Raises `ValueError` with the reason."""

    @abstractmethod
    def misses(self, scores: Floats, labels: list[Any]) -> Steps:
        """Each event's miss along the grid. Past its edge, only the last level is used."""

    def read_labels(self, items: Items, labels: Items) -> list[Any]:
        read, reasons = [], {}
        for row, (item, label) in enumerate(zip(items, labels, strict=True)):
            try:
                read.append(self.read_label(item, label))
            except ValueError as error:
                reasons[row] = str(error)
        if reasons:
            raise InvalidRowsError(reasons)
        return read

    def curve(self, items: Items, labels: Items) -> Floats:
        """The risk of every threshold over a labelled data set. An empty ratio counts as 0."""
        scores = self.read(items)
        steps = self.misses(scores, self.read_labels(items, labels)).split_at(self.edges(scores))
        sides = np.arange(steps.levels.shape[1]) // (steps.levels.shape[1] - 1)
        totals = []
        for table in (np.array(self.counted)[sides], np.array(self.among)[sides]):
            values = table[:, 0] + steps.levels * (table[:, 1] - table[:, 0])
            jumps = np.bincount(steps.edges.ravel(), np.diff(values).ravel(), self.top + 1)
            totals.append(values[:, 0].sum() + jumps.cumsum())
        return np.maximum(totals[0], 0) / np.maximum(totals[1], 1)  # type: ignore[no-any-return]


def _digest(thresholds: Floats) -> str:
    return hashlib.sha256(thresholds.astype("<f8").tobytes()).hexdigest()[:16]
