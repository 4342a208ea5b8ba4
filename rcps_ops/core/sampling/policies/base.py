"""The interface of a policy: which events to sample, and what loss to expect of each.

A policy only proposes. The sampler clips its predictions, and raises its probabilities to the
floors of its own plan, so no policy can break the guarantee.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.boundary import BoundaryEstimate

Features = Sequence[Any] | Floats | None
"""A vector for each event, or None where an event has none."""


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


@dataclass(frozen=True)
class PlanningContext:
    """What is known when a block starts."""

    budget: float
    spendable: float
    """The budget, less a repayment if earlier blocks overspent it."""
    served_index: int
    boundary: BoundaryEstimate
    recent_breakpoints: Ints
    """Of the latest events. The last is a pseudo-observation that matters at every threshold."""
    recent_model_r_hat: Floats


@dataclass(frozen=True)
class PolicyInputs:
    """What a policy sees of a batch. Each array has shape (n_events,)."""

    breakpoints: Ints
    model_r_hat: Floats
    """The model's own prediction of each raw loss, at the plan's target index."""
    loss_ranges: Floats
    features: Features


class Policy(ABC):
    """Proposes the control variate r̂ and the sampling probability q of each event."""

    name: ClassVar[str]

    def __init__(self, risk: Risk) -> None:
        self.risk = risk

    def wait_for_labels(self) -> None:  # noqa: B027
        """Labels will come, so the scores need not be taken at their word as in a forecast."""

    @abstractmethod
    def plan(self, context: PlanningContext) -> SamplingPlan:
        """Fix the window and the floors of the next block."""

    def propose(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        """Each event's predicted raw loss, and the probability with which to sample it."""
        return np.zeros(len(events.breakpoints)), np.zeros(len(events.breakpoints))

    def learn(self, events: PolicyInputs, raw_losses: Floats, q: Floats) -> None:  # noqa: B027
        """Take in answered requests: their raw losses at the target index, and their q."""

    def snapshot(self) -> dict[str, Any]:
        """A copy of all that was learned, as numbers, text, lists, dicts and numpy arrays."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up a snapshot."""
