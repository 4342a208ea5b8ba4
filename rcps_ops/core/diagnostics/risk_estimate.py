"""Rough figures on the served threshold, from recent labels. For display, never for proof."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.eprocess.wealth import Tickets, served_sides
from rcps_ops.core.risks.base import Risk

_MEMORY_REQUESTS = 1000


class Gauge:
    def __init__(self, risk: Risk, state: list[float] | None = None) -> None:
        self._risk = risk
        self._newest, self._counted, self._among, self._all, self._missing = state or [0.0] * 5

    def add(self, tickets: Tickets, misses: Floats | None) -> None:
        # Age is counted in requests, not in answers, so the order of answers leaves no trace.
        newest = max(self._newest, float(tickets["ordinal"].max()))
        kept = float(np.exp((self._newest - newest) / _MEMORY_REQUESTS))
        weights = np.exp((tickets["ordinal"] - newest) / _MEMORY_REQUESTS) / tickets["probability"]
        sides = served_sides(tickets)
        added = [0.0, 0.0, float(weights.sum()), 0.0]
        if misses is None:
            stakes, predictions = self._risk.stake[sides], tickets["prediction"]
            added[3] = float(weights @ (np.maximum(stakes, 0) - stakes * predictions))
            misses = predictions
        for place, table in enumerate((self._risk.counted, self._risk.among)):
            ends = np.array(table)[sides]
            added[place] = float(weights @ (ends[:, 0] + misses * (ends[:, 1] - ends[:, 0])))
        old = (self._counted, self._among, self._all, self._missing)
        self._counted, self._among, self._all, self._missing = (
            kept * total + new for total, new in zip(old, added, strict=True)
        )
        self._newest = newest

    @property
    def risk(self) -> float | None:
        return self._counted / self._among if self._among else None

    @property
    def missing_cost(self) -> float:
        """The risk that is charged, over the predicted, for labels that never came."""
        return self._missing / self._among if self._among else 0.0

    @property
    def share_counted(self) -> float:
        """The share of events in the risk's denominator."""
        return self._among / self._all if self._all else 0.0

    def snapshot(self) -> list[float]:
        return [self._newest, self._counted, self._among, self._all, self._missing]
