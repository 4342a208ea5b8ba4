"""How well it is known what a version's target costs."""

import numpy as np

from rcps_ops.core.proof.control.generation import Generation

_Z_SCORE = 1.96


def share_at_target_interval(generation: Generation) -> tuple[float, float]:
    """An approximate 95% interval for `safe_side_share_at_target`.

    It runs from the first threshold that the labels allow to meet the target, to the first that
    they show to meet it.
    """
    risk = generation.risk
    errors, counts = generation.curve.counts()
    excess = errors - risk.target * counts
    margin = _Z_SCORE * np.sqrt(np.maximum(counts, 0) * risk.target * (1 - risk.target))
    shares = []
    for limit in (margin, -margin):
        is_met = excess <= limit + 1e-9
        is_met[risk.safe_index] = True
        shares.append(generation.curve.safe_side_share(int(is_met.argmax())) or 0.0)
    return shares[0], shares[1]
