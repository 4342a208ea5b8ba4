"""The interface of a policy: whom to ask, and what answer to expect.

A policy only proposes. Its predictions are clipped, and its probabilities are raised to the
floors of its own plan, so no policy can break the guarantee.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.boundary import Evidence

Features = Sequence[Any] | Floats | None
"""A vector an event, or None where an event has none."""


def stakes(risk: Risk, edges: Ints, window: int | Ints) -> Floats:
    """The most that each event's label can move the loss, at any index from `window` up."""
    before, after = np.abs(risk.stake)
    return np.where(edges > window, float(max(before, after)), float(after))


@dataclass(frozen=True)
class Plan:
    """What stays fixed for a block of events."""

    window: int
    focus: int
    """The index at which the model's own estimate is taken."""
    floor: float
    """The least probability of an event with a stake of 1 in the window. It caps the bet there."""
    least: float
    """The least probability of any event. It caps the bet below the window."""

    def floors(self, stakes: Floats) -> Floats:
        """Probabilities that keep z ≥ −1 at every index, whatever the label."""
        needed = stakes / np.maximum(1 / self.floor - 1 + stakes, 1e-300)
        return np.maximum(needed, self.least)

    def scales(self, target: float) -> tuple[float, float]:
        """The scale of the bets below the window, and in it."""
        return 1 / (1 / self.least - target), 1 / (1 / self.floor - target)


@dataclass(frozen=True)
class Outlook:
    """What is known when a block starts."""

    budget: float
    spendable: float
    """The budget, less a repayment if more has been asked than it allowed."""
    certified: int
    evidence: Evidence
    requests: int
    recent_edges: Ints
    recent_estimates: Floats


@dataclass(frozen=True)
class Events:
    edges: Ints
    estimates: Floats
    """The model's own expectation of each miss, at the plan's focus."""
    stakes: Floats
    features: Features


class Policy(ABC):
    name: ClassVar[str]

    def __init__(self, risk: Risk) -> None:
        self.risk = risk

    @abstractmethod
    def plan(self, outlook: Outlook) -> Plan: ...

    def propose(self, events: Events) -> tuple[Floats, Floats]:
        """Each event's expected miss, and the probability with which to ask for its label."""
        return np.zeros(len(events.edges)), np.zeros(len(events.edges))

    def learn(self, events: Events, misses: Floats, probabilities: Floats) -> None:  # noqa: B027
        """Take in answered requests: their misses at the focus, and how likely each was."""

    def snapshot(self) -> dict[str, Any]:
        """A copy of all that was learned, as numbers, text, lists, dicts and numpy arrays."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up a snapshot."""
