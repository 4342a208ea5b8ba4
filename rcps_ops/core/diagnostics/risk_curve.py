"""An estimate of the risk of every threshold on recent events."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.eprocess.records import RequestRecords, served_sides
from rcps_ops.core.eprocess.step_sums import StepSums
from rcps_ops.core.risks.base import Risk, StepFunctions, sides_of

_RESCALE_AGE = 20.0  # keeps exp(age) far from overflow


@dataclass
class _Sums:
    """Decaying sums over requests."""

    requested_events: float = 0.0
    """Of weight/budget: the events that the requests stand for."""
    closed_events: float = 0.0
    label_weight: float = 0.0
    """Of weight/q, over the labels that can show an error."""
    squared_label_weight: float = 0.0


class RecentRiskCurve:
    """The policy's predictions for all events, corrected by IPW residuals from the labels.

    A label tells the loss at every threshold, so one sample estimates the whole curve. An event's
    weight falls by the factor e with each unit of *age*. Instead of shrinking the old sums, new
    events get ever larger weights.
    """

    def __init__(self, risk: Risk, *, has_exclusions: bool) -> None:
        self._risk = risk
        self._age = self._origin = 0.0
        self._sums = _Sums()
        # Rows 0 and 1: the weight, and weight·r̂, of the events whose breakpoint has been reached.
        # Rows 2 and 3: the residuals of the numerator and the denominator.
        # Row 3 exists only if the denominator depends on the label.
        has_row_3 = has_exclusions or any(side[0] != side[1] for side in risk.denominator)
        self._table = StepSums(3 + has_row_3, risk.safe_index + 1)
        terms = np.array([risk.numerator, risk.denominator], np.float64)
        terms[..., 1] -= terms[..., 0]
        self._before, self._change = terms[:, 0], terms[:, 1] - terms[:, 0]

    @property
    def has_labels(self) -> bool:
        return min(self._sums.label_weight, self._sums.squared_label_weight) > 0

    def add_events(
        self,
        breakpoints: Ints,
        r_hat: Floats,
        records: RequestRecords,
        weight: float,
        ageing: float,
    ) -> None:
        """Count events, and set `log_curve_weight` in the `records` of the sampled ones."""
        self._age += ageing
        if self._age - self._origin > _RESCALE_AGE:
            decay = math.exp(self._origin - self._age)
            self._table.steps *= decay
            self._sums = _Sums(*(decay * value for value in astuple(self._sums)))
            self._sums.squared_label_weight *= decay
            self._origin = self._age
        scale = weight * math.exp(self._age - self._origin)
        self._table.add(breakpoints, [scale, scale * r_hat])
        records["log_curve_weight"] = math.log(weight) + self._age
        self._sums.requested_events += scale * float((1 / records["budget"]).sum())

    def add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions | None, sign: int = 1
    ) -> None:
        """Correct the predictions. None takes the events out, and a `sign` of −1 undoes a call."""
        risk, sums = self._risk, self._sums
        scales = np.exp(records["log_curve_weight"] - self._origin)
        weights = scales / records["q"]
        sums.closed_events += sign * float((scales / records["budget"]).sum())
        r_hat, breakpoints = records["r_hat"][:, None], records["breakpoint"]
        if raw_losses is None:
            indices, residuals = breakpoints, -risk.ratio_terms(np.arange(2), r_hat)
        else:
            steps = raw_losses.split_at(breakpoints)
            indices, sides = steps.breakpoints.ravel(), sides_of(steps.levels)
            residuals = risk.ratio_terms(sides, steps.levels) - risk.ratio_terms(sides, r_hat)
        residuals *= sign * weights[:, None]
        changes = residuals[:, :, 1:] - residuals[:, :, :-1]
        steps_from_0 = np.column_stack([residuals[:, :, 0].sum(axis=1), changes.reshape(2, -1)])
        self._table.add(np.append(0, indices), steps_from_0, first_row=2)
        # Labels on the safe side count a little, so that the sums are positive at the safe end.
        relevance = np.where(served_sides(records) == 0, 1, 1e-3) * weights
        sums.label_weight += sign * float(relevance.sum())
        sums.squared_label_weight += sign * float(relevance @ weights)

    def counts(self) -> Floats:
        """The numerator and denominator, of shape (2, n_thresholds), in effective labels.

        The unit is such that the numerator varies about as a binomial count would.
        """
        n_thresholds = self._risk.safe_index + 1
        if not self.has_labels:
            return np.zeros((2, n_thresholds))
        sums, cumulative = self._sums, self._table.between(0, n_thresholds)
        # The requests that are closed stand for those that are still open.
        closed_share = sums.closed_events / sums.requested_events
        totals: Floats = (closed_share * self._change) @ cumulative[:2]
        totals += closed_share * self._before @ cumulative[:2, -1:]
        totals[: len(cumulative) - 2] += cumulative[2:]
        return totals * (sums.label_weight / sums.squared_label_weight)

    def safe_side_share(self, index: int) -> float | None:
        """The share of recent events whose breakpoint the threshold at `index` has reached."""
        weights = self._table.steps[0]
        reached, total = weights[self._table.indices <= index].sum(), weights.sum()
        return float(reached / total) if total else None

    def snapshot(self) -> list[Any]:
        return [self._age, self._origin, list(astuple(self._sums)), *self._table.snapshot()]

    def restore(self, state: list[Any]) -> None:
        self._age, self._origin, sums, *table = state
        self._sums = _Sums(*sums)
        self._table.restore(*table)


def wilson_interval(errors: float, count: float, z: float = 1.96) -> tuple[float, float]:
    """An approximate interval for a proportion, at 95% by default.

    >>> [round(end, 3) for end in wilson_interval(5, 100)]
    [0.022, 0.112]
    """
    centre = errors + z * z / 2
    half_width = z * math.sqrt(errors * (count - errors) / count + z * z / 4)
    low, high = ((centre + sign * half_width) / (count + z * z) for sign in (-1, 1))
    return max(low, 0.0), min(high, 1.0)
