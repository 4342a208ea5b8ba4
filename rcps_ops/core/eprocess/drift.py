"""An e-detector (Shin, Ramdas and Rinaldo) for the risk of the served threshold exceeding θ.

It bets the other way from the wealth, on the same weighted labels, with the *lowest* loss standing
in for a missing one. Events are cut into groups of a few requests. A Shiryaev–Roberts sum starts a
fresh bet at each group, so the chance of a false alarm within n labels is at most n / ALARM_LEVEL.
"""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.eprocess.wealth import Tickets, served_sides
from rcps_ops.core.risks.base import Risk

ALARM_LEVEL = 1e6
_GROUP_REQUESTS = 16
_MAX_GROUPS = 1024
_BETS = np.array([4.0, 2.0, 1.0, 0.5, 0.25])


class DriftDetector:
    def __init__(self, risk: Risk, requests: int = 0) -> None:
        self._risk = risk
        self._first_ordinal = requests  # of the oldest group still kept
        self._carried = np.full(len(_BETS), -np.inf)  # the log statistic of the forgotten groups
        self._growth = np.zeros((1, len(_BETS)))
        self._waiting = np.zeros(1, np.intp)
        self._lowest_miss = (risk.stake < 0).astype(np.float64)

    def _log_growth(self, scales: Floats, sides: Ints, weighted_misses: Floats | float) -> Floats:
        risk = self._risk
        deepest = risk.target - risk.base.min()
        if (stake := risk.stake[1]) < 0:
            # A miss lowers the loss past the edge, and 1/q ≤ 1 + (1/s + θ − 1) / |stake| there.
            dips = 2 * risk.target - risk.base[1] + 1 / scales[:, None] - 1 - stake
            deepest = np.maximum(deepest, dips)
        bets = np.minimum(scales[:, None] * _BETS, 0.9 / deepest)
        excess = risk.base[sides] + risk.stake[sides] * weighted_misses - risk.target
        return np.log1p(bets * excess[..., None])  # type: ignore[no-any-return]

    def observe(self, past_edge: Bools, requested: Ints, ordinals: Ints, scale: float) -> None:
        """Add consecutive events as if unrequested. `requested` gives places among them."""
        closers = requested[(ordinals + 1 - self._first_ordinal) % _GROUP_REQUESTS == 0]
        bounds = np.concatenate([[0], closers + 1, [len(past_edge)]])
        past = np.diff(np.concatenate([[0], past_edge.cumsum()])[bounds])
        counts = np.column_stack([np.diff(bounds) - past, past])
        growth = counts @ self._log_growth(np.full(2, scale), np.arange(2), 0.0)
        self._growth[-1] += growth[0]
        self._growth = np.concatenate([self._growth, growth[1:]])
        self._waiting = np.concatenate([self._waiting, np.zeros(len(closers), np.intp)])

    def open(self, tickets: Tickets) -> None:
        lowest = self._lowest_miss[served_sides(tickets)]
        self._revise(tickets, np.zeros(len(tickets)), lowest, waiting=1)

    def close(self, tickets: Tickets, misses: Floats | None) -> None:
        lowest = self._lowest_miss[served_sides(tickets)]
        self._revise(tickets, lowest, lowest if misses is None else misses, waiting=-1)

    def _revise(self, tickets: Tickets, old: Floats, new: Floats, waiting: int) -> None:
        rows = (tickets["ordinal"] - self._first_ordinal) // _GROUP_REQUESTS
        np.add.at(self._waiting, rows[rows >= 0], waiting)
        changed = (rows >= 0) & (old != new)
        if changed.any():
            weighted = np.array([old, new]) / tickets["probability"]
            before, after = self._log_growth(
                tickets["inner_scale"], served_sides(tickets), weighted
            )
            np.add.at(self._growth, rows[changed], (after - before)[changed])

    def alarmed(self) -> bool:
        """Whether any prefix has reached the alarm level. Forgets the groups that are done."""
        totals = self._growth.cumsum(axis=0)
        starts = np.vstack([self._carried, np.log(_GROUP_REQUESTS) - (totals - self._growth)])
        statistics = totals + np.logaddexp.accumulate(starts, axis=0)[1:]
        done = int(np.argmax(np.append(self._waiting[:-1], 1) > 0))
        if done := max(done, len(totals) - _MAX_GROUPS):
            self._carried = statistics[done - 1]
            self._first_ordinal += done * _GROUP_REQUESTS
            self._growth, self._waiting = self._growth[done:], self._waiting[done:]
        mixture = np.logaddexp.reduce(statistics, axis=1) - np.log(len(_BETS))
        return bool(mixture.max() >= np.log(ALARM_LEVEL))

    def snapshot(self) -> dict[str, Any]:
        return {
            "first_ordinal": self._first_ordinal,
            "carried": self._carried.copy(),
            "growth": self._growth.copy(),
            "waiting": self._waiting.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._first_ordinal = state["first_ordinal"]
        self._carried, self._growth = state["carried"].copy(), state["growth"].copy()
        self._waiting = state["waiting"].copy()
