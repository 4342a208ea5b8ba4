"""The test of a labelled sample whose size is known. See "Warm start" in docs/guarantee.md."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.base import Risk

FIXED_SAMPLE_SHARE = 0.8
"""Of α. The e-process keeps the rest, which costs it log 5 of wealth."""

_ROUNDING = 1e-6  # of a sum of losses


def p_values(risk: Risk, numerators: Floats, denominators: Floats) -> Floats:
    """For the null that the risk is at least θ, from a sample's totals at each threshold.

    Where a raw loss is 0 or 1, the numerator given the denominator is binomial, and the test is
    exact. Other losses get the Hoeffding–Bentkus bound of Bates and others (2021).
    """
    from scipy.special import bdtr, rel_entr  # slow to import, and seldom needed

    n = np.rint(denominators).astype(np.int64)
    theta = risk.target
    errors = np.clip(np.ceil(numerators - _ROUNDING), 0, n)
    binomial: Floats = bdtr(errors, n, theta)
    if risk.label_kind in ("yes_no", "one_class", "number"):
        return binomial
    mean = np.clip(numerators / np.maximum(n, 1), 0, theta)
    hoeffding = np.exp(-n * (rel_entr(mean, theta) + rel_entr(1 - mean, 1 - theta)))
    return np.minimum(hoeffding, np.e * binomial)  # type: ignore[no-any-return]
