"""An e-detector for the risk of the served threshold exceeding θ. See docs/concepts.md.

The start of a shift is unknown, so a new test starts after every 16 requests, with a wealth of
16. The statistic is the sum of their wealths (Shiryaev–Roberts), averaged over five bet sizes.
Without drift its mean grows by at most 1 a request, so the chance of a false alarm within n
requests is at most n / ALARM_LEVEL. A label that is missing stands at the *lowest* loss.

Reference: Shin, Ramdas and Rinaldo, "E-detectors: a nonparametric framework for sequential change
detection", 2023.
"""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.proof.bounds.records import RequestRecords, served_sides
from rcps_ops.core.risks.base import Risk

ALARM_LEVEL = 1e6
_GROUP_REQUESTS = 16
_MAX_GROUPS = 1024  # while old requests stay open, further groups merge
_BET_SIZES = np.array([4.0, 2.0, 1.0, 0.5, 0.25])  # in units of the scale s
_LARGEST_LOSS_OF_WEALTH = 0.9  # on one event; under 1, so that wealth stays positive


class DriftDetector:
    """Bets that the served risk is above the target. A group is the events of 16 requests."""

    def __init__(self, risk: Risk, requests: int = 0) -> None:
        self._risk = risk
        self._first_ordinals = np.array([requests])  # of each group's requests
        self._carried = np.full(len(_BET_SIZES), -np.inf)  # the log statistic before that group
        self._growth = np.zeros((1, len(_BET_SIZES)))  # log Π(1 + bet·excess), by group and bet
        self._open_requests = np.zeros(1, np.intp)  # by group
        self._best_raw_loss = (risk.loss_slope < 0).astype(np.float64)  # by side

    def _log_growth(
        self, s: Floats, sides: Ints, raw_loss_over_q: Floats | float, weights: Floats | float = 1.0
    ) -> Floats:
        """log(1 + bet·(the IPW estimate of the loss − θ)), with a last axis over the bets."""
        risk = self._risk
        intercept = risk.loss_intercept
        slope = risk.loss_slope
        largest_shortfall = risk.target - intercept.min()
        if slope[1] < 0:
            # A raw loss lowers the loss on this side, where 1/q ≤ 1 + (1/s + θ − 1) / |slope|.
            shortfall = 2 * risk.target - intercept[1] + 1 / s[:, None] - 1 - slope[1]
            largest_shortfall = np.maximum(largest_shortfall, shortfall)
        bets = np.minimum(s[:, None] * _BET_SIZES, _LARGEST_LOSS_OF_WEALTH / largest_shortfall)
        excess = intercept[sides] + slope[sides] * raw_loss_over_q - risk.target
        growth: Floats = np.log1p(bets * (weights * excess)[..., None])
        return growth

    def observe(
        self, on_safe_side: Bools, weights: Floats | None, sampled: Ints, ordinals: Ints, s: float
    ) -> None:
        """Add consecutive events as if none were sampled. `sampled` has the rows that were.

        An event with the weight v counts as v events, since log(1 + v·x) ≥ v·log(1 + x).
        """
        ends_group = (ordinals + 1 - self._first_ordinals[-1]) % _GROUP_REQUESTS == 0
        bounds = np.concatenate([[0], sampled[ends_group] + 1, [len(on_safe_side)]])
        events = np.diff(bounds) if weights is None else _sums_between(weights, bounds)
        safe = _sums_between(on_safe_side if weights is None else weights * on_safe_side, bounds)
        counts = np.column_stack([events - safe, safe])  # by group and side
        growth = counts @ self._log_growth(np.full(2, s), np.arange(2), 0.0)
        self._growth[-1] += growth[0]
        self._growth = np.concatenate([self._growth, growth[1:]])
        new_groups = np.zeros(len(growth) - 1, np.intp)
        self._open_requests = np.concatenate([self._open_requests, new_groups])
        self._first_ordinals = np.concatenate([self._first_ordinals, ordinals[ends_group] + 1])
        if len(self._growth) > _MAX_GROUPS:
            self._merge_groups()

    def _merge_groups(self) -> None:
        """Keep about half of the starts, evenly spread. Leaving tests out is always valid."""
        first = self._first_ordinals
        kept = np.unique(first.searchsorted(np.linspace(first[0], first[-1], _MAX_GROUPS // 2)))
        self._first_ordinals = first[kept]
        self._growth = np.add.reduceat(self._growth, kept)
        self._open_requests = np.add.reduceat(self._open_requests, kept)

    def open(self, records: RequestRecords) -> None:
        best = self._best_raw_loss[served_sides(records)]
        self._revise(records, np.zeros(len(records)), best, opened=1)

    def close(self, records: RequestRecords, raw_losses: Floats | None, *, was_open: bool) -> None:
        best = self._best_raw_loss[served_sides(records)]
        self._revise(records, best, best if raw_losses is None else raw_losses, opened=-was_open)

    def _revise(self, records: RequestRecords, old: Floats, new: Floats, opened: int) -> None:
        """Replace the raw losses `old` by `new`, in the groups that are still kept."""
        groups = self._first_ordinals.searchsorted(records["ordinal"], "right") - 1
        np.add.at(self._open_requests, groups[groups >= 0], opened)
        changed = (groups >= 0) & (old != new)
        if changed.any():
            weighted = np.array([old, new]) / records["q"]
            before, after = self._log_growth(
                records["s_in_window"], served_sides(records), weighted, records["weight"]
            )
            np.add.at(self._growth, groups[changed], (after - before)[changed])

    def alarmed(self) -> bool:
        """Whether any prefix has reached the alarm level. Forgets the groups that are complete."""
        totals = self._growth.cumsum(axis=0)
        starts = np.vstack([self._carried, np.log(_GROUP_REQUESTS) - (totals - self._growth)])
        statistics = totals + np.logaddexp.accumulate(starts, axis=0)[1:]
        complete = int(np.argmax(np.append(self._open_requests[:-1], 1) > 0))
        if complete:
            self._carried = statistics[complete - 1]
            self._first_ordinals = self._first_ordinals[complete:]
            self._growth = self._growth[complete:]
            self._open_requests = self._open_requests[complete:]
        mixture = np.logaddexp.reduce(statistics, axis=1) - np.log(len(_BET_SIZES))
        return bool(mixture.max() >= np.log(ALARM_LEVEL))

    def snapshot(self) -> dict[str, Any]:
        return {
            "first_ordinals": self._first_ordinals.copy(),
            "carried": self._carried.copy(),
            "growth": self._growth.copy(),
            "waiting": self._open_requests.copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._first_ordinals = state["first_ordinals"].copy()
        self._carried = state["carried"].copy()
        self._growth = state["growth"].copy()
        self._open_requests = state["waiting"].copy()


def _sums_between(values: Bools | Floats, bounds: Ints) -> Floats:
    return np.diff(np.concatenate([[0], values.cumsum()])[bounds])
