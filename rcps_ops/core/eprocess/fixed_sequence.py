"""Walk down the grid for as long as the evidence holds."""

import numpy as np

from rcps_ops.core.eprocess.prefix_sums import Ledger
from rcps_ops.core.eprocess.wealth import log_wealth
from rcps_ops.core.risks.base import Risk


def lowest_certified(
    ledger: Ledger, risk: Risk, confidence: float, certified: int, usable_events: int
) -> int:
    """Extend `certified` downward. Each of the risk's starting points has its own share of α."""
    prefixes = ledger.prefixes_within(usable_events)
    if not prefixes:
        return certified
    level = np.log(len(risk.starts) / (1 - confidence))
    # A walk under way goes on from just below what it has certified.
    walks = [certified - 1] if certified < risk.top else []
    for start in walks + [start for start in risk.starts if start < certified]:
        if start < certified:
            reached = _walk(ledger, prefixes, level, start + 1)
            certified = reached if reached <= start else certified
    return certified


def _walk(ledger: Ledger, prefixes: int, level: float, high: int) -> int:
    """The lowest index from which every one below `high` has crossed, in some prefix."""
    stride = 8
    while high > 0:
        low = max(high - stride, 0)
        crossed = (log_wealth(ledger.sums(low, high, prefixes)) >= level).any(axis=0)
        if not crossed.all():
            return low + int(np.flatnonzero(~crossed)[-1]) + 1
        high, stride = low, min(stride * 4, 1024)
    return 0
