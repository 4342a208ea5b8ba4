"""An operator's limits and pin, which have the last word on the threshold that is served."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.step_sums import StepSums
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.core.risks.binary import BinaryRisk
from rcps_ops.core.settings import ThresholdSettings, check_number
from rcps_ops.errors import ConfigError

HeldBy = Literal["pin", "limit"]

_MEMORY_FLAGS = 2000  # the share flagged is measured over as many events as hold this many flags
_MEMORY_EVENTS = 20_000  # the same length, in events, where no limit gives a number of flags
_FEWEST_FLAGS = 5  # with fewer to expect, the scores so far say too little of those to come


@dataclass(frozen=True)
class Pin:
    """A threshold that an operator has fixed, until a time on the clock of the deadlines."""

    threshold: float
    reason: str
    until: float = math.inf


class Hold(NamedTuple):
    """What is served in place of a generation's own threshold."""

    threshold: float
    indices: tuple[int, int]
    by: HeldBy | None
    """Why the guarantee is suspended. None if a limit only makes the threshold more cautious."""


class Restraint:
    """Keeps one threshold within its limits, or at its pin.

    A change takes effect at `apply`, which the controller calls once a checkpoint holds it. So a
    restored state knows of every threshold that can have been published.

    A limit on the share flagged counts every event alike, so it needs a count of recent events of
    its own. A binary risk that `is_weighted` keeps that count without a limit too, because its
    other estimates tell only the share of weight flagged.
    """

    def __init__(self, own: ThresholdSettings, *, is_weighted: bool = False) -> None:
        self._own = own
        self._risk = risk = own.risk
        self._range = own.allowed_indices
        self._breakpoints = StepSums(1, risk.safe_index + 1)  # of recent events, decaying
        self._counts_events = own.max_flagged_share is not None or (
            is_weighted and isinstance(risk, BinaryRisk)
        )
        self.wanted_pin: Pin | None = None
        self.pin: Pin | None = None
        self._flags_more_when_safer = isinstance(risk, BinaryRisk) and risk.errs_on_positives
        self._share_index: int | None = None

    def set_pin(self, pin: Pin | None) -> None:
        if pin is not None:
            check_pin(self._own, pin.threshold)
        self.wanted_pin = pin

    @property
    def needs_scores(self) -> bool:
        """Whether too few scores have come to show where a limit on the share flagged lies."""
        return self._own.max_flagged_share is not None and self._share_index is None

    def add_scores(self, scores: Floats, sample_weights: Floats | None = None) -> None:
        if not self._counts_events or not len(scores):
            return
        limit = self._own.max_flagged_share
        memory = _MEMORY_EVENTS if limit is None else _MEMORY_FLAGS / limit
        self._breakpoints.steps *= math.exp(-len(scores) / memory)
        counts = 1.0 if sample_weights is None else sample_weights / sample_weights.mean()
        self._breakpoints.add(self._risk.breakpoints(scores), [counts])
        if self._share_index is None:
            self._share_index = self._next_share_index()

    def safe_side_share(self, index: int) -> float | None:
        """The share of recent events that get the safe end's decision, if events are counted."""
        return self._breakpoints.share_reached(index)

    def _next_share_index(self) -> int | None:
        """The index that flags the most within the limit. It stays while it is nearly that."""
        limit = self._own.max_flagged_share
        if limit is None or not len(self._breakpoints.indices):
            return None
        reached = self._breakpoints.between(0, self._risk.safe_index + 1)[0]
        events = float(reached[-1])
        flags = reached if self._flags_more_when_safer else events - reached
        allowed = limit * events
        if allowed < _FEWEST_FLAGS:
            return None
        standard_error = math.sqrt(allowed * (1 - limit))
        index = self._share_index
        if index is not None and allowed - 2 * standard_error <= flags[index] <= allowed:
            return index
        within: Ints = np.flatnonzero(flags <= max(allowed - standard_error, 0))
        if self._flags_more_when_safer:
            return int(within.max(initial=0))
        return int(within.min(initial=self._risk.safe_index))

    def decide(self) -> tuple[Pin | None, int | None]:
        """What `apply` should make current."""
        return self.wanted_pin, self._next_share_index()

    def apply(self, decision: tuple[Pin | None, int | None]) -> None:
        self.pin, share_index = decision
        if share_index is not None:
            self._share_index = share_index

    def _allowed_indices(self) -> tuple[int, int]:
        """Where the two limits disagree, the range wins."""
        lowest, highest = self._range
        if self._own.max_flagged_share is None:
            return lowest, highest
        index = self._first_index() if self._share_index is None else self._share_index
        index = min(max(index, lowest), highest)
        if self._flags_more_when_safer:
            return lowest, index
        return index, highest

    def _first_index(self) -> int:
        """Before any score, only the user's own threshold is trusted to flag anything."""
        initial = self._own.initial_threshold
        if initial is None:
            return 0 if self._flags_more_when_safer else self._risk.safe_index
        return locate_one(self._risk, initial)[self._flags_more_when_safer]

    def hold(self, threshold: float, indices: tuple[int, int]) -> Hold | None:
        """What to serve for a generation's own threshold, or None if that may be served."""
        if self.pin is not None:
            threshold = self.pin.threshold
            indices = locate_one(self._risk, threshold)
        lowest, highest = self._allowed_indices()
        by: HeldBy | None = None if self.pin is None else "pin"
        if self._is_within(threshold, indices, lowest, highest):
            return None if self.pin is None else Hold(threshold, indices, by)
        index = min(max(indices[0], lowest), highest)
        if index < indices[1]:
            by = by or "limit"
        return Hold(float(self._risk.thresholds[index]), (index, index), by)

    def _is_within(self, value: float, indices: tuple[int, int], lowest: int, highest: int) -> bool:
        if lowest <= indices[0] and indices[1] <= highest:
            return True
        # A threshold off the grid can lie in the range though one of its neighbours does not.
        low, high = self._own.threshold_range or (-math.inf, math.inf)
        is_by_range = (indices[0] >= lowest or lowest == self._range[0]) and (
            indices[1] <= highest or highest == self._range[1]
        )
        return is_by_range and low <= value <= high

    def snapshot(self) -> dict[str, Any]:
        indices, counts = self._breakpoints.snapshot()
        return {
            "pin": self.pin and asdict(self.pin),
            "wanted_pin": self.wanted_pin and asdict(self.wanted_pin),
            "limit": self._own.max_flagged_share,
            "share_index": self._share_index,
            "breakpoints": indices,
            "counts": counts,
        }

    def restore(self, state: dict[str, Any], *, has_same_grid: bool) -> None:
        self.pin = state["pin"] and Pin(**state["pin"])
        self.wanted_pin = state["wanted_pin"] and Pin(**state["wanted_pin"])
        if has_same_grid and self._counts_events:
            self._breakpoints.restore(state["breakpoints"], state["counts"])
            self._share_index = state["share_index"]
            if state["limit"] != self._own.max_flagged_share:
                self._share_index = self._next_share_index()


def check_pin(own: ThresholdSettings, threshold: float) -> None:
    """Raises `ConfigError` unless this threshold may be pinned."""
    check_number("threshold", threshold, "0.5")
    grid = own.risk.thresholds
    low, high = own.threshold_range or (grid.min(), grid.max())
    if not max(low, grid.min()) <= threshold <= min(high, grid.max()):
        source = "the risk's thresholds" if own.threshold_range is None else "threshold_range"
        raise ConfigError(f"a pin must lie within {source}, from {low:g} to {high:g}")
