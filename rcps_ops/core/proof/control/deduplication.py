"""Duplicate detection in bounded memory."""

import numpy as np

from rcps_ops._util.arrays import Bools, Keys

_RUNS = 4


class Deduplicator:
    """Remembers at least the last `capacity` keys, as a few sorted runs of 8 bytes a key."""

    def __init__(self, capacity: int, runs: list[Keys] | None = None) -> None:
        self._capacity = capacity
        self.runs = runs or [np.empty(0, np.uint64)]

    def holds(self, keys: Keys) -> Bools:
        """Which of the keys are remembered. It is quickest if they are sorted."""
        known = np.zeros(len(keys), np.bool_)
        for run in filter(len, self.runs):
            known |= run.take(run.searchsorted(keys), mode="clip") == keys
        return known

    def admit(self, keys: Keys) -> Bools | None:
        """Remember the keys. Gives which of them are new, or None if all are."""
        ordered = np.sort(keys)
        repeated = self.holds(ordered)
        repeated[1:] |= ordered[1:] == ordered[:-1]
        is_new = None
        if repeated.any():
            is_new = np.empty(len(keys), np.bool_)
            is_new[np.argsort(keys, kind="stable")] = ~repeated
        self._remember(keys if is_new is None else keys[is_new])
        return is_new

    def _remember(self, keys: Keys) -> None:
        run_length = max(self._capacity // _RUNS, 1)
        keys = keys[-(self._capacity + run_length) :]
        while len(keys):
            if len(self.runs[-1]) >= run_length:
                self.runs.append(np.empty(0, np.uint64))
            room = run_length - len(self.runs[-1])
            # Timsort merges two sorted runs in one pass.
            merged = np.concatenate([self.runs[-1], np.sort(keys[:room])])
            merged.sort(kind="stable")
            self.runs[-1] = merged
            keys = keys[room:]
            while sum(map(len, self.runs[1:])) >= self._capacity:
                del self.runs[0]
