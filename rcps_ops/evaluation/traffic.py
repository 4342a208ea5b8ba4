"""The traffic that a file stands for: how often each row comes, and how much it weighs.

Past `with_max_weight`, a data set's `weights` are shares of `max_weight`, or None if the risk is
not weighted.
"""

from dataclasses import replace

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.errors import RcpsOpsError
from rcps_ops.io.datasets import Dataset

_SUM_ROUNDING = 1e-12  # of the total weight


def with_max_weight(data: Dataset, max_weight: float | None) -> Dataset:
    """The data as a run counts it. Sample weights that are all equal say nothing, and go."""
    if data.sample_weights is not None and not np.ptp(data.sample_weights):
        data = replace(data, sample_weights=None)
    if max_weight is None or data.weights is None:
        return replace(data, weights=None)
    data = replace(data, weights=np.minimum(data.weights / max_weight, 1))
    if not risk_weights(data).any():
        raise RcpsOpsError("every weight is 0, so no row counts: check --weight-column")
    return data


def frequencies(data: Dataset) -> Floats:
    """How often each row comes in the traffic, as a multiple of the mean."""
    if data.sample_weights is None:
        return np.ones(len(data.items))
    return data.sample_weights / (data.sample_weights.mean() or 1)


def risk_weights(data: Dataset) -> Floats:
    """How much each row counts in the traffic's risk."""
    return frequencies(data) if data.weights is None else frequencies(data) * data.weights


def least_sum(weights: Floats) -> float:
    """The smallest sum of some of these weights that is not 0 or an error of rounding."""
    return max(float(weights.min(where=weights > 0, initial=1.0)), _SUM_ROUNDING * weights.sum())


def thinned(data: Dataset, seed: int) -> Dataset:
    """A plain sample of the traffic, in the file's order, by rejection sampling.

    Repeating rows would give a longer stream, but the repeats would pass for new evidence.
    """
    if data.sample_weights is None:
        return data
    # A simulated file's scores may come from the plain seed, and the draws must not follow them.
    draws = np.random.default_rng([seed, *b"thinned"]).random(len(data.items))
    chances = data.sample_weights / data.sample_weights.max()
    return replace(data, sample_weights=None).take(np.flatnonzero(draws < chances))


def typical_events(data: Dataset, most: int) -> Dataset:
    """At most so many shuffled events that look like the traffic. Rows may be repeated."""
    rows = np.random.default_rng(0).permutation(len(data.items))
    if data.sample_weights is None:
        return data.take(rows[:most])
    # Systematic resampling gives each row its share almost exactly.
    totals = data.sample_weights[rows].cumsum()
    points = np.random.default_rng(0).permutation(most) + 0.5
    drawn = rows[totals.searchsorted(points * totals[-1] / most)]
    return replace(data, sample_weights=None).take(drawn)
