"""Share one budget of labels among a model's thresholds and segments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MEMORY_LABELS = 2000  # of the measure of each segment's traffic
_FEEDBACK_LABELS = 400  # overspending by this many labels divides the shares by e
_EVEN_PART = 0.5  # of the budget goes to all events alike, and the rest to all segments alike
_WEIGHT_TOLERANCE = 2.0


class BudgetAllocator:
    """Gives each controller its share of events to sample, and its weight in tracking.

    Controllers share each event's draw, so together they cost the largest q and not the sum. How
    much that saves is not known in advance, so feedback on the requests really made scales all
    the shares. Only earlier batches count, so a share never depends on the events that it is for.
    """

    def __init__(self, named_thresholds: int, *, has_segments: bool) -> None:
        self._named = named_thresholds
        self._has_segments = has_segments
        self._scale = 1.0
        self._events = 0.0
        self._traffic: dict[str, float] = {}
        self._weights: dict[str, float] = {}  # as multiples of the budget

    @property
    def is_shared(self) -> bool:
        return self._named > 1 or self._has_segments

    def allocate(
        self, budget: float, segment: str | None, scale: float = 1.0
    ) -> tuple[float, float]:
        """For one threshold of `segment`: the share to sample, times `scale`, and the weight."""
        if not self.is_shared or budget == 1:
            return scale * budget, budget
        multiple = weight = _EVEN_PART if self._has_segments else 1.0
        if segment is not None:
            traffic = (self._traffic.get(segment, 0.0) + 1) / (self._events + 1)
            multiple += (1 - _EVEN_PART) / (traffic * max(len(self._traffic), 1))
            multiple = min(multiple, 1 / budget)
            # A weight seldom changes, so that a segment's events count about alike.
            weight = self._weights.get(segment, multiple)
            if not 1 / _WEIGHT_TOLERANCE <= weight / multiple <= _WEIGHT_TOLERANCE:
                weight = multiple
            self._weights[segment] = weight
        part = budget / self._named
        return min(scale * self._scale * part * multiple, 1.0), min(part * weight, 1.0)

    def record(self, budget: float, events: int, by_segment: Mapping[str, int], made: int) -> None:
        """Note a batch of this many `events`, for which `made` requests were made."""
        if not self.is_shared:
            return
        labels = budget * events
        decay = float(np.exp(-labels / _MEMORY_LABELS))
        self._events = decay * self._events + events
        self._traffic = {segment: decay * count for segment, count in self._traffic.items()}
        for segment, count in by_segment.items():
            self._traffic[segment] = self._traffic.get(segment, 0.0) + count
        correction = np.exp((labels - made) / max(_FEEDBACK_LABELS, labels, made))
        most = self._named / _EVEN_PART if self._has_segments else self._named
        self._scale = float(np.clip(self._scale * correction, _EVEN_PART, most))

    def snapshot(self) -> list[Any]:
        return [self._scale, self._events, dict(self._traffic), dict(self._weights)]

    def restore(self, state: list[Any]) -> None:
        self._scale, self._events = state[:2]
        self._traffic, self._weights = map(dict, state[2:])
