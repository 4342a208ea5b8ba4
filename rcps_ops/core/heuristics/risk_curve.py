"""An estimate of the risk of every threshold on recent events.

A threshold splits the events into an unsafe side, where they can be errors, and a safe side. The
recent events tell how large each side is, and the labels of a side, weighted by 1/q, tell its mean
loss. Only the order of the scores enters, so it does not matter how well they are calibrated.
"""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.records import RequestRecords
from rcps_ops.core.proof.bounds.step_sums import StepSums
from rcps_ops.core.risks.base import Risk, StepFunctions

_RESCALE_AGE = 20.0  # keeps exp(age) far from overflow
_NEGLIGIBLE = 1e-6  # of the weight of all labels; a label that was taken out leaves less behind

# The rows of the table. A step is the weight that leaves the unsafe side at its index. The last
# row exists only if unanswered requests can be excluded from the risk.
_ROWS = ("events", "raw_losses", "requests", "squared_requests", "answered")
_EVENTS, _RAW_LOSSES, _REQUESTS, _SQUARED_REQUESTS, _ANSWERED = range(len(_ROWS))


class RecentRiskCurve:
    """Weighted sums of recent events, and of their closed requests, along the grid.

    A label tells the loss at every threshold, so one sample estimates the whole curve. An event's
    weight falls by the factor e with each unit of *age*. Instead of shrinking the old sums, new
    events get ever larger weights.
    """

    def __init__(self, risk: Risk, *, has_exclusions: bool) -> None:
        self._risk = risk
        self._age = 0.0
        self._origin = 0.0
        self._table = StepSums(_ANSWERED + has_exclusions, risk.safe_index + 1)
        self._answered_row = _ANSWERED if has_exclusions else _REQUESTS

    @property
    def has_labels(self) -> bool:
        steps = self._table.steps
        return bool(min(steps[self._answered_row].sum(), steps[_SQUARED_REQUESTS].sum()) > 0)

    def grow_older(self, ageing: float) -> None:
        """Lower the weight of everything so far by the factor exp(`ageing`)."""
        self._age += ageing
        if self._age - self._origin > _RESCALE_AGE:
            decay = math.exp(self._origin - self._age)
            self._table.steps *= decay
            self._table.steps[_SQUARED_REQUESTS] *= decay
            self._origin = self._age

    def add_events(
        self,
        breakpoints: Ints,
        weights: Floats | None,
        records: RequestRecords,
        weight: float,
        ageing: float,
    ) -> None:
        """Count events, and set `log_curve_weight` in the `records` of the sampled ones.

        Each event counts `weight` times its own entry of `weights`, if the risk has any.
        """
        self.grow_older(ageing)
        scale = weight * math.exp(self._age - self._origin)
        self._table.add(breakpoints, [scale if weights is None else scale * weights])
        records["log_curve_weight"] = np.log(weight * records["weight"]) + self._age

    def add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions | None, sign: int = 1
    ) -> None:
        """Count closed requests. None excludes their events, and a `sign` of −1 undoes a call."""
        weights = np.exp(records["log_curve_weight"] - self._origin) / records["q"]
        signed = sign * weights
        breakpoints = records["breakpoint"]
        if raw_losses is None:
            self._table.add(breakpoints, [signed, signed * weights], first_row=_REQUESTS)
            return
        levels = raw_losses.levels
        rows = [signed * levels[:, -1], signed, signed * weights, signed]
        self._table.add(breakpoints, rows, first_row=_RAW_LOSSES)
        if raw_losses.breakpoints.size:
            indices = np.minimum(raw_losses.breakpoints, breakpoints[:, None])
            falls = signed[:, None] * (levels[:, :-1] - levels[:, 1:])
            self._table.add(indices.ravel(), [falls.ravel()], first_row=_RAW_LOSSES)

    def counts(self) -> Floats:
        """The numerator and denominator, of shape (2, n_thresholds), in effective labels.

        The unit is such that the numerator varies about as a binomial count would.
        """
        if not self.has_labels:
            return np.zeros((2, self._risk.safe_index + 1))
        unsafe = self._unsafe_sums()
        sample = _or_all(unsafe, unsafe[:, :1])
        numerator = self._total(self._risk.numerator[0], unsafe[_EVENTS], sample)
        # Kish's effective number of labels, for each event that they stand for.
        unit = sample[_REQUESTS] ** 2 / (sample[_SQUARED_REQUESTS] * sample[_EVENTS])
        return self._on_grid(np.array([unit * numerator, unit * self._denominator(unsafe, sample)]))

    def denominator_share(self, index: int) -> float:
        """The share of recent events that count in the risk of the threshold at `index`."""
        if not self.has_labels:
            return 0.0
        column = int(self._table.indices.searchsorted(index, "right"))
        unsafe = self._unsafe_sums().take([0, column], axis=1)
        denominator = self._denominator(unsafe, _or_all(unsafe, unsafe[:, :1]))
        return max(float(denominator[-1] / unsafe[_EVENTS, 0]), 0.0)

    def safe_side_share(self, index: int) -> float | None:
        """The share of recent events whose breakpoint the threshold at `index` has reached."""
        return self._table.share_reached(index, _EVENTS)

    def last_index_below(self, safe_side_share: float) -> int:
        """The highest index with less than this share of recent events on its safe side, or 0."""
        reached = self._table.steps[_EVENTS].cumsum()
        if safe_side_share <= 0 or not len(reached):
            return 0
        column = reached.searchsorted(safe_side_share * reached[-1])
        return max(int(self._table.indices[column]) - 1, 0)

    def _unsafe_sums(self) -> Floats:
        """The sums over the unsafe side: before the table's first step, and then after each."""
        steps = self._table.steps
        sums = np.zeros((len(steps), steps.shape[1] + 1))
        steps[:, ::-1].cumsum(axis=1, out=sums[:, -2::-1])
        return sums

    def _denominator(self, unsafe: Floats, unsafe_sample: Floats) -> Floats:
        """One value for each column of `unsafe`, or a single one if all are equal."""
        totals = unsafe[:, :1]
        on_unsafe_side, on_safe_side = self._risk.denominator
        if on_unsafe_side == on_safe_side == (1, 1):
            return self._total(on_unsafe_side, totals[_EVENTS], totals)
        denominator = self._total(on_unsafe_side, unsafe[_EVENTS], unsafe_sample)
        if any(on_safe_side):
            safe = totals - unsafe
            denominator += self._total(on_safe_side, safe[_EVENTS], _or_all(safe, totals))
        return denominator

    def _total(self, values: tuple[int, int], events: Floats, sample: Floats) -> Floats:
        """The sum over `events` of a term that has these `values` at the raw losses 0 and 1."""
        row = _RAW_LOSSES if values == (0, 1) else self._answered_row
        total: Floats = events * sample[row] / sample[_REQUESTS]
        return total

    def _on_grid(self, values: Floats) -> Floats:
        edges = np.concatenate([[0], self._table.indices, [self._risk.safe_index + 1]])
        return values.repeat(edges[1:] - edges[:-1], axis=1)

    def snapshot(self) -> dict[str, Any]:
        indices, steps = self._table.snapshot()
        rows = dict(zip(_ROWS, steps, strict=False))
        return {"age": self._age, "origin": self._origin, "indices": indices, **rows}

    def restore(self, state: dict[str, Any] | list[Any]) -> None:
        if isinstance(state, list):
            state = _from_format_2(state, self._risk)
        self._age = state["age"]
        self._origin = state["origin"]
        names = _ROWS[: len(self._table.steps)]
        self._table.restore(state["indices"], np.array([state[name] for name in names]))


def _or_all(side: Floats, totals: Floats) -> Floats:
    """A side's sums. Where it has no labels, those of all events stand in for them."""
    has_labels = side[_REQUESTS] > _NEGLIGIBLE * totals[_REQUESTS]
    return np.where(has_labels & (side[_SQUARED_REQUESTS] * side[_EVENTS] > 0), side, totals)


def _from_format_2(state: list[Any], risk: Risk) -> dict[str, Any]:
    """Sums that give the same curve as format 2's predictions and residuals did."""
    age, origin, (requested, closed, label_weight, squared_label_weight), indices, steps = state
    events, predictions, numerator_residuals, *denominator_residuals = steps
    closed_share = closed / requested if requested else 0.0
    requests = closed_share * events
    # Those rows held a sum's rises from the index 0 on, and these hold its falls.
    raw_losses = closed_share * predictions - numerator_residuals
    answered = requests.copy()
    on_unsafe_side, on_safe_side = risk.denominator
    if on_unsafe_side == (0, 1):
        raw_losses[:1] += denominator_residuals[0].sum()
    else:
        raw_losses[:1] += numerator_residuals[:1]
    if denominator_residuals and on_safe_side == (0, 0):
        answered[1:] -= denominator_residuals[0][1:]
    elif denominator_residuals and on_safe_side == (1, 1) and closed_share:
        answered *= 1 + denominator_residuals[0].sum() / requests.sum()
    squares = requests * (squared_label_weight / label_weight if label_weight > 0 else 0.0)
    rows = dict(zip(_ROWS, (events, raw_losses, requests, squares, answered), strict=True))
    return {"age": age, "origin": origin, "indices": indices, **rows}
