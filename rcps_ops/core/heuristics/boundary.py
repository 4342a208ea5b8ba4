"""Estimate where the least conservative safe threshold lies. This only steers sampling."""

from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.proof.bounds.prefix_sums import PrefixSums
from rcps_ops.core.proof.bounds.wealth import PENDING_UPSIDE, SUM_Z, SUM_Z2

# A z-score says by how many standard errors a threshold looks safe.
_WINDOW_Z_SCORE = -1.0
_TARGET_Z_SCORE = 1.5
_ROWS = [SUM_Z.start, SUM_Z2.start, PENDING_UPSIDE]  # of the estimator with the control variate


@dataclass(frozen=True)
class BoundaryEstimate:
    """Grid indices around the boundary between unsafe and safe thresholds."""

    window_start: int
    """Below this index, thresholds look unsafe."""
    best_index: int
    """Below this index, thresholds look more likely unsafe than safe."""
    target_index: int
    """The index that further labels will probably decide."""
    next_z_score: float = 0.0
    """Of the next threshold to be tested."""
    next_standard_error: float = 0.0
    """√Σz² at that threshold."""


def estimate_boundary(sums: PrefixSums, certified: int) -> BoundaryEstimate:
    """Look below `certified`, and further down only until thresholds look unsafe."""
    high = max(certified, 1)
    for span in (64, 512, high):
        low = max(high - span, 0)
        sum_z, sum_z2, upside = sums.between(low, high, rows=_ROWS)
        # One pseudo-observation keeps a handful of labels from looking conclusive.
        standard_errors = np.sqrt(sum_z2 + 1)
        prefix = int(np.argmax(sum_z[:, -1] / standard_errors[:, -1]))
        optimistic = sum_z[prefix] + upside[prefix]
        z_scores = optimistic / standard_errors[prefix]
        if not low or (z_scores < _WINDOW_Z_SCORE).any():
            break
    return BoundaryEstimate(
        window_start=low + _last(z_scores < _WINDOW_Z_SCORE),
        best_index=low + _last(z_scores < 0),
        target_index=low + _last(z_scores < _TARGET_Z_SCORE),
        next_z_score=float(z_scores[-1]),
        next_standard_error=float(standard_errors[prefix, -1]),
    )


def estimate_lowest_boundary(
    sums: PrefixSums, certified: int, test_starts: tuple[int, ...]
) -> BoundaryEstimate:
    """The boundary below the lowest start that may yet succeed. A ratio need not be monotone."""
    for start in reversed(test_starts[1:]):
        if start < certified - 1:
            boundary = estimate_boundary(sums, start + 1)
            if boundary.next_z_score >= _WINDOW_Z_SCORE:
                return boundary
    return estimate_boundary(sums, certified)


def z_score(sums: PrefixSums, index: int) -> float:
    """By how many standard errors one threshold looks safe, with open requests at their best."""
    sum_z, sum_z2, upside = sums.between(index, index + 1, rows=_ROWS)[:, -1, 0]
    return float((sum_z + upside) / np.sqrt(sum_z2 + 1))


def _last(flags: Bools) -> int:
    return int(np.flatnonzero(flags).max(initial=0))
