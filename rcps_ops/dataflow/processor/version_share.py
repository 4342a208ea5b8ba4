"""Keep what a model's versions spend together near the budget of one."""

import math
from dataclasses import dataclass

_TOGETHER = 1.22  # the budget of versions that score the same events, in budgets of one
_LOWEST_SCALE = 0.7  # labels that nobody requested must not starve a version
_MEMORY_LABELS = 1000


@dataclass
class VersionShare:
    """Counts recent labels of events that this version has seen. Fields are stored in this order.

    Versions share their draws, but each is uncertain about other events, so their requests overlap
    only in part. The labels that others asked for show each version how large the rest is.
    """

    own: float = 0.0
    others_only: float = 0.0

    def add(self, own: int, others_only: int) -> None:
        decay = math.exp(-(own + others_only) / _MEMORY_LABELS)
        self.own = decay * self.own + own
        self.others_only = decay * self.others_only + others_only

    @property
    def scale(self) -> float:
        """The part of its budget that this version spends."""
        if not self.others_only:
            return 1.0
        return min(max(_TOGETHER * self.own / (self.own + self.others_only), _LOWEST_SCALE), 1.0)
