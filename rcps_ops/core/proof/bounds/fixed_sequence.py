"""Multi-start fixed-sequence testing over the grid of thresholds: step 6 of the proof."""

from collections.abc import Callable

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.risks.base import Risk

Rejects = Callable[[int, int, float], Bools]
"""Given `low`, `high` and a level: whether "unsafe" is rejected at each index in [low, high)."""


class FixedSequenceTests:
    """A sequence of tests runs down from each starting point, as far as the next.

    Each starting point has an equal share of α. A sequence that reaches the next starting point
    passes on all the α that it holds (the fallback procedure of Wiens, 2003).
    """

    def __init__(self, risk: Risk) -> None:
        self._starts = risk.test_starts
        self._ends = [*(start + 1 for start in self._starts[1:]), 0]
        self.frontiers = [start + 1 for start in self._starts]
        """For each sequence, the lowest index rejected, or its start + 1 if there is none."""
        self.certified = self._safe_index = risk.safe_index

    def advance(self, rejects: Rejects, alpha: float) -> None:
        """Take every sequence as far down as the evidence allows."""
        shares = 0
        for number, (start, end) in enumerate(zip(self._starts, self._ends, strict=True)):
            shares += 1
            level = alpha * shares / len(self._starts)
            reached = _test_downward(rejects, level, end, self.frontiers[number])
            if reached <= start:
                self.accept(reached)
            if reached > end:
                shares = 0

    def covers(self, index: int) -> bool:
        """Whether the threshold at this index is certified, or is the safe end."""
        if index > self._starts[0]:
            return index == self._safe_index
        return self.frontiers[self._sequence_of(index)] <= index

    def _sequence_of(self, index: int) -> int:
        return sum(start >= index for start in self._starts) - 1

    def accept(self, index: int) -> None:
        """Note that the sequence which covers `index` has been rejected down to it."""
        if index <= self._starts[0]:
            number = self._sequence_of(index)
            self.frontiers[number] = min(self.frontiers[number], index)
            self.certified = min(self.certified, index)


def _test_downward(rejects: Rejects, level: float, end: int, high: int) -> int:
    """The lowest index, down to `end`, from which every one below `high` is rejected."""
    stride = 8  # most calls stop within a few indices
    while high > end:
        low = max(high - stride, end)
        rejected = rejects(low, high, level)
        if not rejected.all():
            return low + int(np.flatnonzero(~rejected)[-1]) + 1
        high = low
        stride = min(stride * 4, 1024)
    return end
