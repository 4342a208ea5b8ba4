"""The account of the losses served in tracking: steps T1 to T3 and T5 of the proof."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.eprocess.charges import charge, lowest_q, sampling_margin
from rcps_ops.core.eprocess.debt import Debt
from rcps_ops.core.eprocess.records import RequestRecords, Served, served_sides
from rcps_ops.core.risks.base import Risk, StepFunctions


@dataclass
class _Totals:
    """Weighted sums over the generation. Fields are stored in this order."""

    weight: float = 0.0
    lowest_denominator: float = 0.0
    """Minus the sum of the charges for minus the denominator."""
    estimated_numerator: float = 0.0
    estimated_denominator: float = 0.0


class ServedAccount:
    """Charges each event for its loss at the threshold that it was served with."""

    def __init__(self, risk: Risk, alpha: float, b: float, *, has_exclusions: bool) -> None:
        self._risk, self._alpha, self.b = risk, alpha, b
        self.debt = Debt()
        self._totals = _Totals()
        denominators = np.array(risk.denominator, np.float64)
        # By side: the part of the denominator that is known without a label.
        self._known_denominator = denominators.min(axis=1) * (not has_exclusions)
        self._denominator_is_known = bool((self._known_denominator == denominators.T).all())

    def lowest_q(self, breakpoints: Ints, r_hat: Floats, served: Served) -> Floats:
        """Step T1: the floor that keeps the highest possible charge finite."""
        sides = (breakpoints <= served.index).astype(np.intp)
        return lowest_q(served.w * self._risk.missing_label_costs(sides, r_hat), self.b)

    def add(
        self,
        breakpoints: Ints,
        r_hat: Floats,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        """Charge consecutive events w·(r̂ − θ). `records` are those of the rows `sampled`."""
        risk, totals = self._risk, self._totals
        w = np.broadcast_to(served.w, r_hat.shape)
        numerators, denominators = risk.ratio_terms(
            (breakpoints <= served.index).astype(np.intp), r_hat
        )
        charges = w * (numerators - risk.target * denominators)
        self.debt.add(charges, sampled, records["ordinal"], self._worst_charges(records))
        totals.weight += float(w.sum())
        past_neighbour = (breakpoints <= served.neighbour).astype(np.intp)
        totals.lowest_denominator += float(w @ self._known_denominator[past_neighbour])
        totals.estimated_numerator += float(w @ numerators)
        totals.estimated_denominator += float(w @ denominators)

    def close_labelled(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_missing: bool
    ) -> None:
        """Charge for labels. A threshold between two grid points has the higher of their losses."""
        risk = self._risk
        indices = np.array([records["served_index"], records["served_neighbour"]])
        sides = (records["breakpoint"] <= indices).astype(np.intp)
        terms = risk.ratio_terms(sides, np.array([raw_losses.at(index) for index in indices]))
        excess = (terms[0] - risk.target * terms[1]).max(axis=0)
        self._close(records, excess, terms[:, 0], was_missing=was_missing)
        unknown = records["w"] * (terms[1, 1] - self._known_denominator[sides[1]])
        self._totals.lowest_denominator -= float(charge(-unknown, records["q"], self.b).sum())

    def close_excluded(self, records: RequestRecords) -> None:
        nothing = np.zeros((2, len(records)))
        self._close(records, nothing[0], nothing, was_missing=False)

    def close_missing(self, records: RequestRecords) -> None:
        self.debt.revise(records["ordinal"], self._worst_charges(records))

    def _close(
        self, records: RequestRecords, excess: Floats, terms: Floats, *, was_missing: bool
    ) -> None:
        predicted = self._risk.ratio_terms(served_sides(records), records["r_hat"])
        residual = excess - (predicted[0] - self._risk.target * predicted[1])
        charges = charge(records["w"] * residual, records["q"], self.b)
        if was_missing:
            charges -= self._worst_charges(records)
        self.debt.revise(records["ordinal"], charges)
        numerator, denominator = (terms - predicted) @ (records["w"] / records["q"])
        self._totals.estimated_numerator += float(numerator)
        self._totals.estimated_denominator += float(denominator)

    def _worst_charges(self, records: RequestRecords) -> Floats:
        residual = self._risk.missing_label_costs(served_sides(records), records["r_hat"])
        return charge(records["w"] * residual, records["q"], self.b)

    def allowance(self, cap: float) -> float:
        """Step T3: a bound on Σw·(R − θ) from any start fixed in advance to the latest event."""
        return max(cap, self.debt.worst) + sampling_margin(self._alpha, self.b)

    @property
    def risk_bound(self) -> float | None:
        """Step T5: an upper bound on the weighted risk served so far. None before any event."""
        totals = self._totals
        if not totals.weight:
            return None
        if self._denominator_is_known:
            excess = self.debt.worst_total + sampling_margin(self._alpha, self.b)
            denominator = totals.lowest_denominator
        else:
            margin = sampling_margin(self._alpha / 2, self.b)
            excess, denominator = self.debt.worst_total + margin, totals.lowest_denominator - margin
        if excess < 0:
            return max(self._risk.target + excess / totals.weight, 0.0)
        return min(self._risk.target + excess / denominator, 1.0) if denominator > 0 else 1.0

    @property
    def estimated_totals(self) -> tuple[float, float]:
        """Estimates of the weighted numerator and denominator served so far."""
        return self._totals.estimated_numerator, self._totals.estimated_denominator

    @property
    def estimated_risk(self) -> float | None:
        """An estimate of the weighted risk served so far."""
        numerator, denominator = self.estimated_totals
        return min(max(numerator / denominator, 0.0), 1.0) if denominator > 0 else None

    def snapshot(self) -> dict[str, Any]:
        return {"b": self.b, "debt": self.debt.snapshot(), "totals": list(astuple(self._totals))}

    def restore(self, state: dict[str, Any]) -> None:
        # The proof needs one b for the whole generation, whatever the settings say now.
        self.b, self._totals = state["b"], _Totals(*state["totals"])
        self.debt.restore(state["debt"])
