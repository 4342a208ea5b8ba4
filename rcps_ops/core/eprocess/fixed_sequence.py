"""Multi-start fixed-sequence testing over the grid of thresholds: step 6 of the proof."""

import numpy as np

from rcps_ops.core.eprocess.prefix_sums import PrefixSums
from rcps_ops.core.eprocess.wealth import log_wealth
from rcps_ops.core.risks.base import Risk


def lowest_certified(
    sums: PrefixSums, risk: Risk, confidence: float, certified: int, checkpointed_events: int
) -> int:
    """Extend `certified` downward. Each of the risk's starting points has an equal share of α."""
    prefixes = sums.prefixes_within(checkpointed_events)
    if not prefixes:
        return certified
    level = np.log(len(risk.test_starts) / (1 - confidence))
    # A sequence under way goes on from just below what it has certified.
    under_way = [certified - 1] if certified < risk.safe_index else []
    for start in under_way + [start for start in risk.test_starts if start < certified]:
        if start < certified:
            reached = _fixed_sequence_test(sums, prefixes, level, start + 1)
            certified = reached if reached <= start else certified
    return certified


def _fixed_sequence_test(sums: PrefixSums, prefixes: int, level: float, high: int) -> int:
    """The lowest index from which every null below `high` is rejected, in some prefix."""
    stride = 8
    while high > 0:
        low = max(high - stride, 0)
        rejected = (log_wealth(sums.between(low, high, prefixes)) >= level).any(axis=0)
        if not rejected.all():
            return low + int(np.flatnonzero(~rejected)[-1]) + 1
        high, stride = low, min(stride * 4, 1024)
    return 0
