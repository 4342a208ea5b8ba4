"""A calibrator whose state is checkpointed, and may be rolled back by a crash."""

import numpy as np

from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.diagnostics.feasibility import Feasibility, assess_feasibility

CheckpointMark = tuple[int, int]
"""A generation, and how many of its events a checkpoint holds."""

_FEWEST_LABELS_TO_JUDGE = 50


class CheckpointedCalibrator(Calibrator):
    """Certifies only from events whose bets are in a durable checkpoint.

    A replay may bet differently on the same events. If both attempts could certify, every crash
    would be a free second try at an unsafe threshold.
    """

    _usable_at_first = 0

    @property
    def holds_back_evidence(self) -> bool:
        return self._current.checkpointed_events < self._current.sums.events

    @property
    def next_deadline(self) -> float:
        return float(self._current.pending.records["deadline"].min(initial=np.inf))

    @property
    def feasibility(self) -> Feasibility | None:
        current = self._current
        if current.labels < _FEWEST_LABELS_TO_JUDGE and not current.missing:
            return None
        return assess_feasibility(
            self._risk, current.sums, current.certified, current.converged, current.sampler.recent
        )

    def on_snapshot(self) -> CheckpointMark:
        """Call when a checkpoint is taken."""
        self._current.sums.end_block(self._current.checkpointed_events)
        return self._generation, self._current.sums.events

    def on_checkpoint_complete(self, mark: CheckpointMark) -> None:
        """Call once that checkpoint is durable."""
        generation, events = mark
        if generation == self._generation and events >= self._current.checkpointed_events:
            self._current.checkpointed_events = events
            self._current.certify()

    def has_seen(self, key: int) -> bool:
        return key in self._seen

    def skip_to(self, generation: int, *, drifted: bool = False) -> None:
        self._begin(generation, drifted=drifted)

    def adopt_published(self, threshold: float) -> bool:
        """Take up a threshold that this generation certified after its last checkpoint."""
        indices = np.flatnonzero(self._risk.thresholds == threshold)
        self._current.certified = int(indices.min(initial=self._current.certified))
        return bool(len(indices))
