"""What missing labels have cost of late."""

from dataclasses import astuple, dataclass

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.proof.bounds.records import RequestRecords, events_per_label, served_sides
from rcps_ops.core.risks.base import Risk

_MEMORY_REQUESTS = 1000


@dataclass
class RecentOutcomes:
    """Exponentially weighted IPW sums, each event at the threshold that was served at its time.

    Fields are stored in this order.
    """

    newest_ordinal: float = 0.0
    denominator: float = 0.0
    events: float = 0.0
    missing_loss: float = 0.0

    def add(
        self, risk: Risk, records: RequestRecords, raw_losses: Floats | None, sign: int = 1
    ) -> None:
        """Take in closed requests. `raw_losses` is None without a label, and `sign` −1 undoes."""
        # Age is counted in requests, so that the order of the answers leaves no trace.
        newest = max(self.newest_ordinal, float(records["ordinal"].max()))
        decay = float(np.exp((self.newest_ordinal - newest) / _MEMORY_REQUESTS))
        weights = sign * np.exp((records["ordinal"] - newest) / _MEMORY_REQUESTS)
        weights *= events_per_label(records)
        sides = served_sides(records)
        missing = 0.0
        if raw_losses is None:
            raw_losses = records["r_hat"]
            missing = float(weights @ risk.missing_label_costs(sides, raw_losses))
        denominator = risk.ratio_terms(sides, raw_losses)[1] @ weights
        self.newest_ordinal = newest
        self.denominator = decay * self.denominator + float(denominator)
        self.events = decay * self.events + float(weights.sum())
        self.missing_loss = decay * self.missing_loss + missing

    @property
    def missing_cost(self) -> float:
        """The risk that is charged, beyond the predicted, for labels that never came."""
        return self.missing_loss / self.denominator if self.denominator else 0.0

    def snapshot(self) -> list[float]:
        return list(astuple(self))
