"""Choose tracking's threshold. The guarantee relies on none of this, only on the cap."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats

_MEMORY_ERRORS = 15  # the estimate remembers as many labels as hold this many errors at the target
_SHORTEST_MEMORY = 100  # labels
_AIM = 0.93  # of the target, which leaves room for the noise of the estimate
_DEBT_HALVING_THE_AIM = 23.0
_LOWEST_AIM = 0.3
# Some debt is usual, as the floor at 0 forgets good luck and keeps bad. Mostly, it is the debt
# beyond the usual that lowers the aim. The usual is a capped mean over five memories.
_USUAL_SHARE, _USUAL_MEMORIES, _MOST_USUAL_DEBT = 0.7, 5, 12.0
_PSEUDO_ERRORS = 0.5  # keeps a few clean labels from clearing every threshold
# The threshold moves only when its estimate is this many standard errors from the aim. The
# first move asks for more, since the team's own threshold is a better guess than a few labels.
_Z_SCORE, _FIRST_Z_SCORE = 0.9, 2.0
_SMALLEST_CHANGE = 0.04  # of the aim
_WINDOW_RISK, _WINDOW_ERRORS = 2.0, 2.0  # of the target, and errors beyond that


class Steering:
    """Serves the least conservative threshold whose recent risk is at an aim below the target.

    `counts`, of shape (2, n_thresholds), has the recent errors and the labels that they are among.
    """

    def __init__(self, target: float, smoothness: float) -> None:
        """`smoothness` multiplies the memory, and the debt that it takes to move the aim."""
        self._target, self._smoothness = target, smoothness
        self._usual_debt = 0.0
        self._has_moved = False

    def memory(self, denominator_share: float) -> float:
        """Over how many labels the estimate forgets."""
        labels = _MEMORY_ERRORS / (self._target * (denominator_share or 1))
        return self._smoothness * max(labels, _SHORTEST_MEMORY)

    def note_debt(self, debt: float, memories: float) -> None:
        """Take in the debt, as it has stood for so many memories."""
        usual = min(debt / self._smoothness, _MOST_USUAL_DEBT)
        self._usual_debt += min(memories / _USUAL_MEMORIES, 1) * (usual - self._usual_debt)

    def choose(self, counts: Floats, debt: float, served: int, lowest: int) -> int:
        """The index to serve. It is `served` unless a change matters, and at least `lowest`."""
        unusual = debt / self._smoothness - _USUAL_SHARE * self._usual_debt
        aim = self._target * max(_AIM * (1 - unusual / (2 * _DEBT_HALVING_THE_AIM)), _LOWEST_AIM)
        excess = counts[0] + _PSEUDO_ERRORS - aim * counts[1]
        safe_index = len(excess) - 1
        expected = aim * max(counts[1, served], 0)
        z_score = _Z_SCORE if self._has_moved else _FIRST_Z_SCORE
        tolerance = max(_SMALLEST_CHANGE * expected, z_score * np.sqrt(expected + 0.25))
        if served < safe_index and abs(excess[served]) <= tolerance:
            return served
        fitting = np.flatnonzero(excess[lowest:] <= 0)
        if len(fitting):
            index = lowest + int(fitting[0])
        else:
            # With few labels nothing fits. Only real errors justify the safe end.
            index = served if excess[served] < _WINDOW_ERRORS else safe_index
        self._has_moved |= index != served
        return index

    def window_start(self, counts: Floats) -> int:
        """The least conservative index that is worth labels, as the threshold may soon go there."""
        return int(np.argmax(counts[0] <= _WINDOW_RISK * self._target * counts[1] + _WINDOW_ERRORS))

    def snapshot(self) -> list[Any]:
        return [self._usual_debt, self._has_moved]

    def restore(self, state: list[Any]) -> None:
        self._usual_debt, self._has_moved = state
