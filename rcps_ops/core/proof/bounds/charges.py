"""The supermartingale of tracking: steps T1 and T2 of the proof in docs/guarantee.md.

An event with the weight w and the loss R has the weighted excess X = w·(R − θ). It is charged

    C = w·(r̂ − θ) + L·charge(w·(R − r̂)),

where L says whether it was sampled. Then E exp(b·(X − C)) = 1 for any R, so by Ville's inequality
ΣX ≤ ΣC + log(1/α)/b at all times, with probability 1 − α.
"""

import math

import numpy as np

from rcps_ops._util.arrays import Floats


def charge(x: Floats, q: Floats, b: float | Floats) -> Floats:
    """Step T1: what a sampled event pays for the amount x. It is a little more than x/q."""
    return -np.log1p(np.expm1(-b * x) / q) / b


def lowest_q(largest_x: Floats, b: float) -> Floats:
    """Step T1 needs q > 1 − exp(−b·x). At twice that, a charge is at most 1.39·x/q."""
    return np.minimum(2 * b * largest_x, 1)


def sampling_margin(alpha: float, b: float) -> float:
    """Step T2: by how much the charges may fall short of the truth."""
    return math.log(1 / alpha) / b
