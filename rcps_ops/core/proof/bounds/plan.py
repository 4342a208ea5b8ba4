"""The floors and scales that keep the wealth positive: step 2 of the proof."""

from dataclasses import dataclass

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks.base import Risk


def loss_ranges(risk: Risk, breakpoints: Ints, window_start: int | Ints) -> Floats:
    """w in step 2: the most that each label can move the loss, from `window_start` up."""
    before, after = risk.highest_loss - risk.lowest_loss
    return np.where(breakpoints > window_start, float(max(before, after)), float(after))


@dataclass(frozen=True)
class SamplingPlan:
    """What stays fixed for a block of events. Fields are stored in this order."""

    window_start: int
    """The *window* is the grid from this index up: the thresholds on which labels are spent."""
    target_index: int
    """The index at which the model's own prediction of the raw loss is taken."""
    q_min_in_window: float
    """f in step 2: the lowest q of an event with a loss range of 1 in the window."""
    q_min: float
    """The lowest q of any event."""

    def floors(self, w: Floats) -> Floats:
        """Step 2: q ≥ w / (1/f − 1 + w) keeps z ≥ −1 for the loss range w, whatever the label."""
        needed = w / np.maximum(1 / self.q_min_in_window - 1 + w, 1e-300)
        return np.maximum(needed, self.q_min)

    def scales(self, target: float) -> tuple[float, float]:
        """Step 2: s = 1 / (1/f − θ), below the window and in it."""
        return 1 / (1 / self.q_min - target), 1 / (1 / self.q_min_in_window - target)
