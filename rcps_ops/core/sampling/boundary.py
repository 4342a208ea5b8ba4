"""Read from the ledger where the best safe threshold probably lies. This only steers sampling."""

from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.eprocess.prefix_sums import Ledger
from rcps_ops.core.eprocess.wealth import DOUBT, SQUARES, SUM

_WINDOW_ERRORS = 1.0
_FOCUS_ERRORS = 1.5


@dataclass(frozen=True)
class Evidence:
    window: int
    """Below this index, thresholds look unsafe."""
    turn: int
    """Below this index, thresholds look more likely unsafe than safe."""
    focus: int
    """The index that further labels will probably decide."""
    next_score: float
    """By how many standard errors the next candidate looks safe."""
    next_spread: float
    """√Σz² at the next candidate."""


def weigh(ledger: Ledger, certified: int) -> Evidence:
    high = max(certified, 1)
    for span in (64, 512, high):
        low = max(high - span, 0)
        sums = ledger.sums(low, high)
        # The 1 stands for a label yet unseen, so that a handful cannot look conclusive.
        spreads = np.sqrt(sums[SQUARES][0] + 1)
        best = int(np.argmax(sums[SUM][0, :, -1] / spreads[:, -1]))
        scores = (sums[SUM][0, best] + sums[DOUBT, best]) / spreads[best]
        if not low or (scores < -_WINDOW_ERRORS).any():
            break
    return Evidence(
        window=low + _last(scores < -_WINDOW_ERRORS),
        turn=low + _last(scores < 0),
        focus=low + _last(scores < _FOCUS_ERRORS),
        next_score=float(scores[-1]),
        next_spread=float(spreads[best, -1]),
    )


def weigh_walks(ledger: Ledger, certified: int, starts: tuple[int, ...]) -> Evidence:
    """The evidence on the lowest walk that still has a chance, since a rate can dip again."""
    for start in reversed(starts[1:]):
        if start < certified - 1:
            evidence = weigh(ledger, start + 1)
            if evidence.next_score >= -_WINDOW_ERRORS:
                return evidence
    return weigh(ledger, certified)


def _last(flags: Bools) -> int:
    return int(np.flatnonzero(flags).max(initial=0))
