"""Notice from the scores alone, at no cost in labels, that an assumption of certify fails."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats

_BINS = 16
_REFERENCE_EVENTS = 512  # the first scores fix the bins
_BLOCK_SIZES = (8, 64, 512, 4096, 32_768)
_FEWEST_BLOCKS = 8
_FEWEST_VARIED_SCORES = 200  # with fewer that differ from the rest, block sums are far from normal
# To be reported, a dependence must be both large and beyond chance.
_VARIANCE_RATIO = 2.0
_Z_SCORE = 6.0
_PLAIN_DISTANCE = 0.1  # between two distribution functions
_FALSE_ALARM = 1e-6


class ScoreMonitor:
    """Ranks each event's score among 16 bins, and compares the ranks' sums over blocks.

    If events are independent draws, the sum of m ranks has m times the variance of one. Runs,
    cycles and trends raise that ratio, each at its own size of block.
    """

    def __init__(self) -> None:
        self._early = np.empty(0)
        self._bin_edges: Floats | None = None
        self._histogram = np.zeros(_BINS)
        self._sample_histogram = np.zeros(_BINS)  # of a warm start
        # For each size of block: the sum of the open block, and Σsum and Σsum² of complete ones.
        self._blocks = np.zeros((len(_BLOCK_SIZES), 3))

    def set_sample(self, scores: Floats) -> None:
        """Compare live scores with these from now on."""
        if self._bin_edges is None:
            self._bin_edges = _quantiles(scores)
        self._sample_histogram[:] = np.bincount(
            self._bin_edges.searchsorted(scores), minlength=_BINS
        )

    def add(self, scores: Floats) -> None:
        if self._bin_edges is None or len(self._early):
            scores = np.concatenate([self._early, scores])
            self._early = scores
            if self._bin_edges is None and len(scores) < _REFERENCE_EVENTS:
                return
            if self._bin_edges is None:
                self._bin_edges = _quantiles(scores[:_REFERENCE_EVENTS])
            self._early = np.empty(0)
        if not len(scores):
            return
        ranks = self._bin_edges.searchsorted(scores)
        seen = int(self._histogram.sum())
        self._histogram += np.bincount(ranks, minlength=_BINS)
        totals = ranks.cumsum()
        for block, size in zip(self._blocks, _BLOCK_SIZES, strict=True):
            # The running totals at the events that complete a block.
            ends = totals[size - 1 - seen % size :: size]
            if len(ends):
                sums = ends - np.concatenate([[-block[0]], ends[:-1]])
                # With the line after this one, the open block keeps the ranks after the last end.
                block += -block[0] - ends[-1], sums.sum(), sums @ sums
            block[0] += totals[-1]

    @property
    def is_dependent(self) -> bool:
        """Whether the events are plainly not independent draws from one distribution."""
        count = self._histogram.sum()
        if count < _FEWEST_VARIED_SCORES:
            return False
        squares = (np.arange(_BINS) - self._histogram @ np.arange(_BINS) / count) ** 2
        second = self._histogram @ squares
        fourth = self._histogram @ squares**2
        if not second or second**2 < _FEWEST_VARIED_SCORES * fourth:
            return False
        for (_, total, total_of_squares), size in zip(self._blocks, _BLOCK_SIZES, strict=True):
            blocks = count // size
            if blocks >= _FEWEST_BLOCKS:
                variance = (total_of_squares - total**2 / blocks) / (blocks - 1)
                ratio = variance / (size * second / count)
                spread = 2 / (9 * (blocks - 1))
                # The cube root of a χ² variable is close to normal (Wilson and Hilferty).
                z_score = (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)
                if ratio > _VARIANCE_RATIO and z_score > _Z_SCORE:
                    return True
        return False

    @property
    def differs_from_sample(self) -> bool:
        """Whether live scores are plainly not distributed as those of the warm start."""
        counts = np.array([self._histogram, self._sample_histogram]).cumsum(axis=1)
        sizes = counts[:, -1]
        if not sizes.all():
            return False
        distance = np.abs(counts[0] / sizes[0] - counts[1] / sizes[1]).max()
        by_chance = np.sqrt(np.log(2 / _FALSE_ALARM) / 2 * (1 / sizes).sum())  # Kolmogorov–Smirnov
        return bool(distance > max(_PLAIN_DISTANCE, by_chance))

    def snapshot(self) -> list[Any]:
        arrays = self._early, self._histogram, self._sample_histogram, self._blocks
        return [self._bin_edges, *(array.copy() for array in arrays)]

    def restore(self, state: list[Any]) -> None:
        self._bin_edges, *arrays = state
        self._early, self._histogram, self._sample_histogram, self._blocks = map(np.array, arrays)


def _quantiles(scores: Floats) -> Floats:
    return np.quantile(scores, np.arange(1, _BINS) / _BINS, method="lower")
