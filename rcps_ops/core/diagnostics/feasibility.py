"""Whether a useful threshold is within reach. For display, never for proof.

A threshold *acts* on the events whose edge lies above it: it flags, passes or answers them.
An event's *merit* is the model's own chance that acting on it is right.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rcps_ops.core.eprocess.prefix_sums import Ledger
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.boundary import weigh

_USEFUL_SHARE, _AMPLE_SHARE = 0.01, 0.1  # of all merit
_LEAST_MERIT = 400
"""With less among the latest events, chance decides where the useful thresholds seem to begin."""
_UNSAFE_SCORE, _HOPEFUL_SCORE = -2.0, 1.0  # in standard errors


@dataclass(frozen=True)
class Reach:
    """Of the strictest useful threshold, while the served one is stricter still."""

    blocked: bool
    """Whether the labels speak against it. A lack of labels never does."""
    exposure: float
    """Roughly, the risk that it would be charged if every label went missing."""


def judge_reach(
    risk: Risk, ledger: Ledger, certified: int, converged: bool, recent: NDArray[np.float32]
) -> Reach | None:
    """None if the served threshold is useful. `recent` has the latest edges and estimates."""
    edges, estimates = recent.astype(np.float64)
    merits = 1.001 - estimates
    if not len(edges) or merits @ (edges > certified) > _USEFUL_SHARE * merits.sum():
        return None
    shares = [1 - _USEFUL_SHARE, 1 - _AMPLE_SHARE]
    useful, ample = np.quantile(edges, shares, weights=merits, method="inverted_cdf") - 1
    if not 0 <= useful < certified:
        return None

    def score(index: float) -> float:
        return weigh(ledger, int(index) + 1).next_score

    def is_abandoned() -> bool:
        # Sampling leaves the thresholds that look unsafe, so the evidence on the thin slice of
        # events at `useful` may never grow strong. That on a thicker slice has to confirm it.
        return score(ample) < _UNSAFE_SCORE and weigh(ledger, certified).window >= useful

    blocked = (
        merits.sum() >= _LEAST_MERIT
        and (converged or is_abandoned())
        # A rate need not fall steadily toward the safe end, so a lower start may yet succeed.
        and not any(score(start) > _HOPEFUL_SCORE for start in risk.starts if start < useful)
    )
    sides = (edges <= useful).astype(np.intp)
    stakes, among = risk.stake[sides], np.array(risk.among)[sides]
    charged = np.maximum(stakes, 0) - stakes * estimates
    counted = among[:, 0] + estimates * (among[:, 1] - among[:, 0])
    return Reach(bool(blocked), float(charged.sum() / max(counted.sum(), 1)))
