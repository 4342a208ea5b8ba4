"""Duplicate detection in bounded memory."""

import numpy as np

from rcps_ops._util.arrays import Bools, Ints, Keys

_RUNS = 4
_FILTER_SIZE = 2**20
_LARGE_BATCH = 2000  # keys; for fewer, it is not worth setting up the filter
_FILTERED_PER_SEARCH = 32  # filtering so many remembered keys takes as long as one search


class Deduplicator:
    """Remembers at least the last `capacity` keys, as a few sorted runs of 8 bytes a key."""

    def __init__(self, capacity: int, runs: list[Keys] | None = None) -> None:
        self._capacity = capacity
        self.runs = runs or [np.empty(0, np.uint64)]

    def holds(self, keys: Keys) -> Bools:
        """Which of the keys are remembered. It is quickest if they are sorted."""
        runs = self.runs
        if len(keys) >= max(_LARGE_BATCH, sum(map(len, runs)) // _FILTERED_PER_SEARCH):
            runs = [self._possible_matches(keys)]
        known = np.zeros(len(keys), np.bool_)
        for run in filter(len, runs):
            known |= run.take(run.searchsorted(keys), mode="clip") == keys
        return known

    def _possible_matches(self, keys: Keys) -> Keys:
        """The remembered keys whose lowest bits are those of one of `keys`, sorted."""
        is_present = np.zeros(_FILTER_SIZE, np.bool_)
        is_present[_lowest_bits(keys)] = True
        matches = [run[is_present[_lowest_bits(run)]] for run in self.runs]
        return np.sort(np.concatenate(matches))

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


def _lowest_bits(keys: Keys) -> Ints:
    return keys.view(np.int64) & (_FILTER_SIZE - 1)
