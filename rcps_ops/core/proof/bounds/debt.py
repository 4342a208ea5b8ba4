"""The debt of tracking: step T3 of the proof in docs/guarantee.md."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints

_GROUP = 64  # stretches that share one summary, so that a label need not touch the others
_EXPECTED = 0
_WORST = 1


class Debt:
    """The largest sum of charges from any event to the latest, or 0 if that is more.

    With prompt labels this is Lindley's recursion, D ← max(0, D + C). A late label changes a
    charge in the past, so the recursion is kept in the order of events: D is the sum of all
    charges, less the lowest that sum has ever been. Requests whose charge may still change cut
    the past into *stretches*. Each keeps its own low, and the *shift* by which its request has
    since moved every later sum. Stretch 0 comes before the first request.
    """

    def __init__(self) -> None:
        self._build(0.0, np.empty(0, np.int64), np.empty(0), np.zeros(1))

    def _build(
        self, total: float, ordinals: Ints, upsides: Floats, lows: Floats, room: int = 0
    ) -> None:
        """`upsides` has the most that each request may yet add."""
        self._size = size = len(lows)
        groups = 3 * (size + room) // (2 * _GROUP) + 2
        self._unshifted_total = total
        self._ordinals = np.full(groups * _GROUP, np.iinfo(np.int64).max)
        self._ordinals[:size] = np.append(-1, ordinals)
        self._is_final = np.zeros(groups * _GROUP, np.bool_)
        self._lows = np.full(groups * _GROUP, np.inf)
        self._lows[:size] = lows
        # The first row has open requests at their prediction, and the second at their worst.
        self._shifts = np.zeros((2, groups * _GROUP))
        self._shifts[_WORST, 1:size] = upsides
        self._group_shifts = np.zeros((2, groups))
        self._group_lows = np.zeros((2, groups))
        self._is_stale = np.ones(groups, np.bool_)
        self._totals_and_lows: list[list[float]] | None = None

    def _compact(self, room: int = 0) -> None:
        """Apply the shifts, and merge the stretches around requests whose charge is final."""
        shifts = self._shifts[:, : self._size]
        applied = shifts[_EXPECTED].cumsum()
        kept = np.flatnonzero(~self._is_final[: self._size])
        lows = np.minimum.reduceat(self._lows[: self._size] + applied, kept)
        upsides = (shifts[_WORST] - shifts[_EXPECTED])[kept[1:]]
        total = self._unshifted_total + float(applied[-1])
        self._build(total, self._ordinals[kept[1:]], upsides, lows, room)

    def add(self, charges: Floats, sampled: Ints, ordinals: Ints, upsides: Floats) -> None:
        """Append events. `sampled` has the rows of the requests, and the rest describe those."""
        if self._size + len(sampled) > len(self._lows):
            self._compact(room=len(sampled))
        totals = np.concatenate([[self._unshifted_total], charges]).cumsum()
        lows = np.minimum.reduceat(totals, np.concatenate([[0], sampled + 1]))
        last = self._size - 1
        self._size += len(sampled)
        new = slice(last + 1, self._size)
        self._unshifted_total = float(totals[-1])
        self._lows[last] = min(self._lows[last], lows[0])
        self._lows[new] = lows[1:]
        self._ordinals[new] = ordinals
        self._shifts[_WORST, new] = upsides
        self._is_stale[last // _GROUP : (self._size - 1) // _GROUP + 1] = True
        self._totals_and_lows = None

    def revise(self, ordinals: Ints, changes: Floats) -> None:
        """Add `changes` to the charges of these requests, which then cannot rise any more."""
        stretches = self._ordinals.searchsorted(ordinals)
        self._shifts[:, stretches] = self._shifts[_EXPECTED, stretches] + changes
        self._is_stale[stretches // _GROUP] = True
        self._totals_and_lows = None

    def forget(self, ordinals: Ints) -> None:
        """The charges of these requests are final. Those of an earlier debt are ignored."""
        stretches = self._ordinals.searchsorted(ordinals)
        self._is_final[stretches[self._ordinals[stretches] == ordinals]] = True

    def _total_and_low(self, row: int) -> list[float]:
        if self._totals_and_lows is None:
            stale = np.flatnonzero(self._is_stale)
            self._is_stale[stale] = False
            within = self._shifts.reshape(2, -1, _GROUP)[:, stale].cumsum(axis=2)
            self._group_shifts[:, stale] = within[..., -1]
            self._group_lows[:, stale] = (self._lows.reshape(-1, _GROUP)[stale] + within).min(
                axis=2
            )
            through = self._group_shifts.cumsum(axis=1)
            lows = (self._group_lows + through - self._group_shifts).min(axis=1)
            totals = self._unshifted_total + through[:, -1]
            self._totals_and_lows = np.column_stack([totals, lows]).tolist()
        return self._totals_and_lows[row]

    @property
    def total(self) -> float:
        """The sum of all charges, with open requests at their prediction."""
        return self._total_and_low(_EXPECTED)[0]

    @property
    def expected(self) -> float:
        """With open requests at their prediction."""
        total, low = self._total_and_low(_EXPECTED)
        return max(total - low, 0.0)

    @property
    def worst(self) -> float:
        """With open requests at their highest charge."""
        total, low = self._total_and_low(_WORST)
        return max(total - low, 0.0)

    def snapshot(self) -> dict[str, Any]:
        self._compact()
        requests = slice(1, self._size)
        return {
            "total": self._unshifted_total,
            "ordinals": self._ordinals[requests].copy(),
            "upsides": self._shifts[_WORST, requests].copy(),
            "lows": self._lows[: self._size].copy(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._build(state["total"], state["ordinals"], state["upsides"], state["lows"])
