"""Choose tracking's threshold. The guarantee relies on none of this, only on the cap."""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.allowance import Allowance

_MEMORY_ERRORS = 15  # the estimate remembers as many labels as hold this many errors at the target
_SHORTEST_MEMORY = 100  # labels
_MEMORY_DELAYS = 4  # with a memory as short as the labels' delay, the threshold would oscillate
_SMALLEST_SHARE = 0.01  # of events in a ratio's denominator; it bounds the memory
_AIM = 0.935  # of the target, which leaves room for the noise of the estimate
_DEBT_HALVING_THE_AIM = 30.0
_LOWEST_AIM = 0.3
# The risk served ends below the aim on a bursty stream, and above it on a noisy one. So the aim is
# corrected for the error so far, within a limit, and gently until many errors are expected.
_CORRECTION_GAIN, _LARGEST_CORRECTION, _PRIOR_ERRORS = 4.0, 0.15, 100
# Some debt is usual, as the floor at 0 forgets good luck and keeps bad. It is the debt beyond
# the usual that lowers the aim. The usual is a capped mean over two memories.
_USUAL_MEMORIES, _MOST_USUAL_DEBT = 2, 12.0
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

    def __init__(self, target: float, allowance: Allowance) -> None:
        self._target, self._allowance = target, allowance
        self._usual_debt = self._delay = 0.0
        self._denominator_share = 1.0
        self._has_moved = False

    @property
    def _prompt_memory(self) -> float:
        return max(_MEMORY_ERRORS / (self._target * self._denominator_share), _SHORTEST_MEMORY)

    @property
    def _slowness(self) -> float:
        return max(self._allowance.smoothness, _MEMORY_DELAYS * self._delay / self._prompt_memory)

    @property
    def memory(self) -> float:
        """Over how many labels the estimate forgets."""
        return self._slowness * self._prompt_memory

    @property
    def _debt_unit(self) -> float:
        """Slower steering also minds the debt less, as far as the cap leaves room."""
        return min(
            max(self._allowance.smoothness, math.sqrt(self._slowness)), self._allowance.scale
        )

    def note_debt(self, debt: float, labels: float) -> None:
        """Take in the debt, as it has stood for so many labels."""
        usual = min(debt / self._debt_unit, _MOST_USUAL_DEBT)
        step = min(labels / (_USUAL_MEMORIES * self.memory), 1)
        self._usual_debt += step * (usual - self._usual_debt)

    def note_labels(self, delays: Floats, denominator_share: float) -> None:
        """Take in how late labels came, each counted in the requests made since its own."""
        step = min(len(delays) / self._prompt_memory, 1)
        # A few stragglers do not slow what the rest can tell.
        self._delay += step * (float(np.sort(delays)[len(delays) // 2]) - self._delay)
        self._denominator_share = (
            max(denominator_share, _SMALLEST_SHARE) if denominator_share else 1
        )

    def _aim_correction(self, errors: float, labels: float) -> float:
        expected = self._target * max(labels, 0)
        correction = _CORRECTION_GAIN * (_AIM * expected - errors) / (expected + _PRIOR_ERRORS)
        # Slow steering needs its margin, as it answers a burst of errors late.
        highest = _LARGEST_CORRECTION / max(self._slowness, 1)
        return min(max(correction, -_LARGEST_CORRECTION), highest)

    def choose(
        self, counts: Floats, totals: tuple[float, float], debt: float, served: int, lowest: int
    ) -> int:
        """The index to serve. It is `served` unless a change matters, and at least `lowest`.

        `totals` has the generation's estimated errors, and the labels that they are among.
        """
        unusual = debt / self._debt_unit - self._usual_debt
        share = (_AIM + self._aim_correction(*totals)) * (1 - unusual / (2 * _DEBT_HALVING_THE_AIM))
        aim = self._target * max(share, _LOWEST_AIM)
        excess = counts[0] + _PSEUDO_ERRORS - aim * counts[1]
        safe_index = len(excess) - 1
        expected = aim * max(counts[1, served], 0)
        noise = _Z_SCORE * math.sqrt(expected + 0.25)
        if not self._has_moved:
            noise = _FIRST_Z_SCORE * math.sqrt(expected + 1)
        tolerance = max(_SMALLEST_CHANGE * expected, noise)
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
        return [self._usual_debt, self._delay, self._denominator_share, self._has_moved]

    def restore(self, state: list[Any]) -> None:
        self._usual_debt, self._delay, self._denominator_share, self._has_moved = state
