"""Whether a useful threshold is within reach. For display, never for proof."""

from dataclasses import dataclass

import numpy as np

from rcps_ops.arrays import Floats
from rcps_ops.calibration.evidence import weigh
from rcps_ops.calibration.ledger import Ledger
from rcps_ops.risks.base import Risk

_USEFUL_SHARE = 0.01
"""Of the events on which the model expects no miss, a useful threshold acts on at least this."""
_UNSAFE_SCORE = -3.0
_HOPEFUL_SCORE = 1.0
_FEWEST_EVENTS = 200


@dataclass(frozen=True)
class Reach:
    """Of the strictest useful threshold, while the served one is stricter still."""

    blocked: bool
    """Whether the labels speak against it. A lack of labels never does."""
    exposure: float
    """Roughly, the risk that it would be charged if every label went missing."""


def judge_reach(
    risk: Risk, ledger: Ledger, certified: int, converged: bool, recent: Floats
) -> Reach | None:
    """None if the served threshold is useful, or too few events have come to tell.

    `recent` holds the edges and the estimates of the latest events.
    """
    edges, estimates = recent.astype(np.float64)
    if len(edges) < _FEWEST_EVENTS:
        return None
    # A threshold acts on the events whose edge lies above it.
    merits = 1.001 - estimates
    edge = np.quantile(edges, 1 - _USEFUL_SHARE, weights=merits, method="inverted_cdf")
    useful = int(edge) - 1
    if useful < 0 or certified <= useful:
        return None

    def score(index: int) -> float:
        return weigh(ledger, index + 1).next_score

    stuck = converged or score(useful) < _UNSAFE_SCORE
    # A rate need not fall steadily toward the safe end, so a lower start may yet succeed.
    hopeful = any(score(start) > _HOPEFUL_SCORE for start in risk.starts if start < useful)

    sides = (edges <= useful).astype(np.intp)
    stakes, among = risk.stake[sides], np.array(risk.among)[sides]
    charged = np.maximum(stakes, 0) - stakes * estimates
    counted = among[:, 0] + estimates * (among[:, 1] - among[:, 0])
    return Reach(stuck and not hopeful, float(charged.sum() / max(counted.sum(), 1)))
