"""The unit of a score, and the candidate thresholds in that unit."""

from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.inputs.values import LARGEST_INPUT
from rcps_ops.core.risks import grids, rules
from rcps_ops.errors import ConfigError


class Scale:
    """Probabilities, logits, or a range of the user's own."""

    def __init__(self, grid_size: int, *, logits: bool, score_range: Any) -> None:
        if logits and score_range is not None:
            raise ConfigError("score_range takes the place of logits: give only one of them")
        self.score_range = None if score_range is None else _checked(score_range)
        self.is_unbounded = logits or score_range is not None
        self.betas = grids.probabilities(grid_size)
        self.rising = grids.logits(grid_size) if logits else self.betas
        if self.score_range is not None:
            self.rising = grids.spread_over(*self.score_range, grid_size)
            # Only the two endless thresholds have the β of 0 and 1.
            inner = np.clip(self.as_probabilities(self.rising[1:-1]), 1e-12, 1 - 1e-12)
            self.betas = np.concatenate([[0.0], inner, [1.0]])

    def grid(self, *, falls: bool) -> tuple[Floats, Floats]:
        """The thresholds and their β, from the least conservative to the safe end."""
        if not falls:
            return self.rising, self.betas
        # The grid of probabilities is symmetric, so it is its own mirror image. Computing
        # 1 − β for it would change the last bits of β that have been published.
        betas = self.betas if self.score_range is None else 1 - self.betas[::-1]
        return self.rising[::-1], betas

    def as_probabilities(self, scores: Floats) -> Floats:
        """Rough probabilities to guide sampling. A `score_range` is mapped linearly to [0, 1]."""
        if self.score_range is None:
            return rules.sigmoid(scores) if self.is_unbounded else scores
        low, high = self.score_range
        return (np.clip(scores, low, high) - low) / (high - low)  # type: ignore[no-any-return, unused-ignore]


def _checked(score_range: Any) -> tuple[float, float]:
    is_pair = isinstance(score_range, list | tuple) and len(score_range) == 2
    if is_pair and all(isinstance(end, Real) for end in score_range):
        low, high = score_range
        if -LARGEST_INPUT <= low < high <= LARGEST_INPUT:
            return float(low), float(high)
    raise ConfigError(
        "score_range must be two finite numbers, the lower first, such as [0, 99], not "
        f"{score_range!r}. If low scores are the positive ones, also set lower_is_positive"
    )
