"""A calibrator whose state is checkpointed, and may be rolled back by a crash."""

import numpy as np

from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.diagnostics.feasibility import Reach, judge_reach

Seal = tuple[int, int]
"""A generation, and how many of its events a checkpoint holds."""

_FEWEST_LABELS_TO_JUDGE = 50


class DurableCalibrator(Calibrator):
    """Certifies only from events whose bets are in a durable checkpoint.

    A replay may bet differently on the same events. If both attempts could certify, every crash
    would be a free second try at an unsafe threshold.
    """

    _usable_at_first = 0

    @property
    def holds_back_evidence(self) -> bool:
        return self._current.usable_events < self._current.ledger.events

    @property
    def next_deadline(self) -> float:
        return float(self._current.pending.tickets["deadline"].min(initial=np.inf))

    @property
    def reach(self) -> Reach | None:
        current = self._current
        if current.labels < _FEWEST_LABELS_TO_JUDGE and not current.missing:
            return None
        return judge_reach(
            self._risk, current.ledger, current.certified, current.converged, current.sampler.recent
        )

    def seal(self) -> Seal:
        """Call when a checkpoint is taken."""
        self._current.ledger.cut(self._current.usable_events)
        return self._generation, self._current.ledger.events

    def release(self, seal: Seal) -> None:
        """Call once that checkpoint is durable."""
        generation, events = seal
        if generation == self._generation and events >= self._current.usable_events:
            self._current.usable_events = events
            self._current.certify()

    def has_seen(self, key: int) -> bool:
        return key in self._seen

    def skip_to(self, generation: int, *, drifted: bool = False) -> None:
        self._begin(generation, drifted=drifted)

    def adopt(self, threshold: float) -> bool:
        """Take up a threshold that this generation certified after its last checkpoint."""
        places = np.flatnonzero(self._risk.thresholds == threshold)
        self._current.certified = int(places.min(initial=self._current.certified))
        return bool(len(places))
