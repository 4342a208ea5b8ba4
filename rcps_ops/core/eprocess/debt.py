"""The debt of tracking: step T3 of the proof in docs/guarantee.md."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints


class Debt:
    """The largest sum of charges from any event to the latest, or 0 if that is more.

    With prompt labels this is Lindley's recursion, D ← max(0, D + C). A late label changes a
    charge in the past, so the recursion is kept in the order of events: D is the sum of all
    charges, less the lowest that sum has ever been. Requests whose charge may still change cut
    the past into stretches, and one low is kept for each.
    """

    def __init__(self) -> None:
        self.total = 0.0
        """The sum of all charges, with open requests at their prediction."""
        self._ordinals = np.empty(0, np.int64)  # of the requests that may still change, rising
        self._upsides = np.empty(0)  # the most that each of them may yet add
        self._lows = np.zeros(1)  # of the total before each of them, and after the last

    def add(self, charges: Floats, sampled: Ints, ordinals: Ints, upsides: Floats) -> None:
        """Append events. `sampled` has the rows of the requests, and the rest describe those."""
        totals = np.concatenate([[self.total], charges]).cumsum()
        lows = np.minimum.reduceat(totals, np.concatenate([[0], sampled + 1]))
        lows[0] = min(lows[0], self._lows[-1])
        self.total, self._lows = float(totals[-1]), np.concatenate([self._lows[:-1], lows])
        self._ordinals = np.concatenate([self._ordinals, ordinals])
        self._upsides = np.concatenate([self._upsides, upsides])

    def revise(self, ordinals: Ints, changes: Floats) -> None:
        """Add `changes` to the charges of these requests, which then cannot rise any more."""
        indices = self._ordinals.searchsorted(ordinals)
        self._upsides[indices] = 0
        self._lows += np.bincount(indices + 1, changes, len(self._lows)).cumsum()
        self.total += float(changes.sum())

    def forget(self, ordinals: Ints) -> None:
        """Merge the stretches around requests whose charge is final."""
        kept = np.ones(len(self._ordinals), np.bool_)
        kept[self._ordinals.searchsorted(ordinals)] = False
        self._lows = np.minimum.reduceat(self._lows, np.append(0, np.flatnonzero(kept) + 1))
        self._ordinals, self._upsides = self._ordinals[kept], self._upsides[kept]

    @property
    def expected(self) -> float:
        """With open requests at their prediction."""
        return max(self.total - float(self._lows.min()), 0.0)

    @property
    def worst(self) -> float:
        """With open requests at their highest charge."""
        lows = self._lows + np.append(0, self._upsides.cumsum())
        return max(self.worst_total - float(lows.min()), 0.0)

    @property
    def worst_total(self) -> float:
        return self.total + float(self._upsides.sum())

    def snapshot(self) -> list[Any]:
        return [self.total, self._ordinals.copy(), self._upsides.copy(), self._lows.copy()]

    def restore(self, state: list[Any]) -> None:
        self.total, *arrays = state
        self._ordinals, self._upsides, self._lows = (array.copy() for array in arrays)
