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
from rcps_ops.core.heuristics.boundary import BoundaryEstimate
from rcps_ops.core.proof.bounds.plan import SamplingPlan
from rcps_ops.core.risks.base import Risk

Features = Sequence[Any] | Floats | None
"""A vector for each event, or None where an event has none."""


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
