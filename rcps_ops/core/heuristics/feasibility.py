"""Whether the target can be met by a threshold worth serving.

A threshold *acts* on the events whose breakpoint lies above it: it flags, passes or answers them.
It is worth serving if it acts on 1% of the events that the model expects to get right.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rcps_ops.core.heuristics.boundary import estimate_boundary
from rcps_ops.core.heuristics.risk_curve import RecentRiskCurve
from rcps_ops.core.heuristics.wilson import wilson_interval
from rcps_ops.core.proof.bounds.prefix_sums import PrefixSums
from rcps_ops.core.risks.base import Risk

# Both are shares of the events that the model expects to get right.
_USEFUL_SHARE = 0.01
_LARGE_SHARE = 0.1
_FEWEST_CORRECT = 400
"""With fewer such events among the recent ones, the useful thresholds cannot be located."""
_UNSAFE_Z_SCORE = -2.0
_HOPEFUL_Z_SCORE = 1.0
_PLAIN_Z_SCORE = 4.0


@dataclass(frozen=True)
class Feasibility:
    """Describes the most conservative threshold that is worth serving."""

    infeasible: bool
    """Whether the labels indicate that its risk exceeds the target. Too few labels never do."""
    worst_missing_cost: float
    """Roughly, the risk that it would be charged if every label went missing."""


def assess_feasibility(
    risk: Risk,
    sums: PrefixSums,
    certified: int,
    converged: bool,
    recent: NDArray[np.float32],
    curve: RecentRiskCurve,
) -> Feasibility | None:
    """Judge the target, or return None if the certified threshold is already worth serving.

    `certified` is that threshold's index. `recent` has two rows: the breakpoints of the latest
    events, and their predicted raw losses.
    """
    breakpoints, r_hat = recent.astype(np.float64)
    p_correct = 1.001 - r_hat  # never 0, since these are the weights of a quantile
    acted_on = p_correct @ (breakpoints > certified)
    if not len(breakpoints) or acted_on > _USEFUL_SHARE * p_correct.sum():
        return None
    shares = [1 - _USEFUL_SHARE, 1 - _LARGE_SHARE]
    useful, large = np.quantile(breakpoints, shares, weights=p_correct, method="inverted_cdf") - 1
    if not 0 <= useful < certified:
        return None

    def z_score(index: float) -> float:
        return estimate_boundary(sums, int(index) + 1).next_z_score

    def is_plainly_above_target(index: int) -> bool:
        errors, labels = curve.counts()[:, index]
        if labels <= 0:
            return False
        lowest, _ = wilson_interval(errors, labels, _PLAIN_Z_SCORE)
        return lowest > risk.target

    def is_no_longer_sampled() -> bool:
        # Sampling leaves the thresholds that look unsafe, so the evidence on the few events at
        # `useful` may never grow strong. The evidence on a larger share has to confirm it,
        # unless the recent labels leave no doubt.
        window_start = estimate_boundary(sums, certified).window_start
        is_unsafe = z_score(large) < _UNSAFE_Z_SCORE or is_plainly_above_target(int(useful))
        return is_unsafe and window_start >= useful

    lower_starts = (start for start in risk.test_starts if start < useful)
    infeasible = (
        p_correct.sum() >= _FEWEST_CORRECT
        and (converged or is_no_longer_sampled())
        # A ratio need not fall steadily toward the safe end, so a lower start may yet succeed.
        and not any(z_score(start) > _HOPEFUL_Z_SCORE for start in lower_starts)
    )
    sides = (breakpoints <= useful).astype(np.intp)
    denominator = max(risk.ratio_terms(sides, r_hat)[1].sum(), 1)
    cost = risk.missing_label_costs(sides, r_hat).sum() / denominator
    return Feasibility(bool(infeasible), float(cost))
