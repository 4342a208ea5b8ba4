"""The weighted account that controls tracking's threshold: steps T1 to T3 of the proof."""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.proof.bounds.charges import charge, lowest_q, sampling_margin
from rcps_ops.core.proof.bounds.debt import Debt
from rcps_ops.core.proof.bounds.records import RequestRecords, Served, served_sides
from rcps_ops.core.risks.base import Risk, StepFunctions


class ServedAccount:
    """Charges each event for its loss at the threshold that it was served with."""

    def __init__(self, risk: Risk, alpha: float, b: float) -> None:
        self._risk = risk
        self._alpha = alpha
        self.b = b
        self.debt = Debt()
        self._estimated_totals = np.zeros(2)
        self._first_ordinal: int | None = 0  # of the requests that the debt knows

    def restart(self, next_ordinal: int | None) -> None:
        """Forget the debt. The theorem holds from the next event on, or with None not at all."""
        self.debt = Debt()
        self._first_ordinal = next_ordinal

    @property
    def is_suspended(self) -> bool:
        return self._first_ordinal is None

    def _knows(self, records: RequestRecords) -> Bools:
        first = math.inf if self._first_ordinal is None else self._first_ordinal
        return records["ordinal"] >= first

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
        if self.is_suspended:
            return
        risk = self._risk
        w = np.broadcast_to(served.w, r_hat.shape)
        sides = (breakpoints <= served.index).astype(np.intp)
        # At the safe end a missing label must add nothing, or the debt would grow there for ever.
        is_at_safe_end = np.broadcast_to(served.index == risk.safe_index, r_hat.shape)
        records["is_predicted_at_worst"] = is_at_safe_end[sampled]
        charges = w * (self._predicted_losses(sides, r_hat, is_at_safe_end) - risk.target)
        self.debt.add(charges, sampled, records["ordinal"], self._worst_charges(records))
        self._estimated_totals += risk.ratio_terms(sides, r_hat) @ w

    def _predicted_losses(self, sides: Ints, r_hat: Floats, is_at_worst: Bools) -> Floats:
        risk = self._risk
        predicted = risk.loss_intercept[sides] + risk.loss_slope[sides] * r_hat
        return np.where(is_at_worst, risk.highest_loss[sides], predicted)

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

    def close_excluded(self, records: RequestRecords) -> None:
        nothing = np.zeros((2, len(records)))
        self._close(records, nothing[0], nothing, was_missing=False)

    def close_missing(self, records: RequestRecords) -> None:
        self._revise(records, self._worst_charges(records))

    def undo_exclusion(self, records: RequestRecords) -> None:
        """Charge excluded requests as missing ones."""
        excluded = self._charges(records, np.full(len(records), self._risk.target))
        self._revise(records, self._worst_charges(records) - excluded)
        self._estimated_totals += self._predicted_terms(records) @ self._estimate_weights(records)

    def _revise(self, records: RequestRecords, changes: Floats) -> None:
        is_known = self._knows(records)
        self.debt.revise(records["ordinal"][is_known], changes[is_known])

    def _predicted_terms(self, records: RequestRecords) -> Floats:
        return self._risk.ratio_terms(served_sides(records), records["r_hat"])

    def _estimate_weights(self, records: RequestRecords) -> Floats:
        is_known = self._knows(records)
        return is_known * records["w"] / records["q"]  # type: ignore[no-any-return]

    def _close(
        self, records: RequestRecords, excess: Floats, terms: Floats, *, was_missing: bool
    ) -> None:
        charges = self._charges(records, excess + self._risk.target)
        if was_missing:
            charges -= self._worst_charges(records)
        self._revise(records, charges)
        residuals = terms - self._predicted_terms(records)
        self._estimated_totals += residuals @ self._estimate_weights(records)

    def _charges(self, records: RequestRecords, losses: Floats) -> Floats:
        """What these losses add to the charges of their events' predictions."""
        predicted = self._predicted_losses(
            served_sides(records), records["r_hat"], records["is_predicted_at_worst"]
        )
        return charge(records["w"] * (losses - predicted), records["q"], self.b)

    def _worst_charges(self, records: RequestRecords) -> Floats:
        return self._charges(records, self._risk.highest_loss[served_sides(records)])

    def allowance(self, cap: float) -> float:
        """Step T3: a bound on Σw·(R − θ) from any start fixed in advance to the latest event."""
        return max(cap, self.debt.worst) + sampling_margin(self._alpha, self.b)

    @property
    def estimated_totals(self) -> tuple[float, float]:
        """Estimates of the weighted numerator and denominator served so far, for steering."""
        numerator, denominator = self._estimated_totals.tolist()
        return numerator, denominator

    def snapshot(self) -> dict[str, Any]:
        return {
            "b": self.b,
            "first_ordinal": self._first_ordinal,
            "debt": self.debt.snapshot(),
            "estimated_totals": self._estimated_totals.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        # The proof needs one b for the whole generation, whatever the settings say now.
        self.b = state["b"]
        self._first_ordinal = state["first_ordinal"]
        self._estimated_totals = state["estimated_totals"].copy()
        self.debt.restore(state["debt"])
