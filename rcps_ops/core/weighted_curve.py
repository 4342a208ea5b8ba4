"""The risk curve, for events with weights."""

import math

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core import risk_curve
from rcps_ops.core.eprocess.records import RequestRecords


class RecentRiskCurve(risk_curve.RecentRiskCurve):
    def add_events(
        self,
        breakpoints: Ints,
        weights: Floats | None,
        records: RequestRecords,
        weight: float,
        ageing: float,
    ) -> None:
        self.grow_older(ageing)
        scale = weight * math.exp(self._age - self._origin)
        self._table.add(breakpoints, [scale if weights is None else scale * weights])
        records["log_curve_weight"] = np.log(weight * records["weight"]) + self._age
