"""Wilson's approximate interval for a proportion. No guarantee rests on it."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats


def wilson_end(successes: Floats | float, trials: Floats | float, z: float) -> Any:
    """The upper end for a positive `z`, and the lower end for a negative one."""
    variance = successes * (trials - successes) / np.maximum(trials, 1e-9) + z**2 / 4
    return (successes + z**2 / 2 + z * np.sqrt(variance)) / (trials + z**2)


def wilson_interval(errors: float, count: float, z: float = 1.96) -> tuple[float, float]:
    """Both ends, at 95% by default. An estimate of `errors` is first clipped to [0, `count`].

    >>> [round(end, 3) for end in wilson_interval(5, 100)]
    [0.022, 0.112]
    """
    errors = min(max(errors, 0), count)
    low = float(wilson_end(errors, count, -z))
    high = float(wilson_end(errors, count, z))
    return max(low, 0.0), min(high, 1.0)
