"""Sums of step functions over the grid of thresholds."""

from collections.abc import Iterable

import numpy as np

from rcps_ops._util.arrays import Floats, Ints

Rows = slice | list[int]


class StepSums:
    """Several sums at every grid index, stored as their steps at the indices where any changes.

    An event then costs the same however fine the grid is, and a young model takes little memory.

    Attributes:
        indices: Where the steps are, in rising order, of shape (n_steps,).
        steps: Shape (n_sums, n_steps). A sum at index i is the total of its steps up to i.
    """

    def __init__(self, n_sums: int, n_thresholds: int) -> None:
        self._n_thresholds = n_thresholds
        self.indices: Ints = np.empty(0, np.intp)
        self.steps = np.empty((n_sums, 0))

    def add(self, indices: Ints, steps: Iterable[Floats | float], first_row: int = 0) -> None:
        """Add a row of `steps` to each sum from `first_row` on. A row is as long as `indices`."""
        columns = self._columns_of(indices)
        for row, own_steps in zip(self.steps[first_row:], steps, strict=False):
            np.add.at(row, columns, own_steps)

    def _columns_of(self, indices: Ints) -> Ints:
        """Where these grid indices are in `steps`, which gains a column for each new one."""
        is_used = np.zeros(self._n_thresholds, np.bool_)
        is_used[self.indices] = is_used[indices] = True
        used = is_used.nonzero()[0]
        columns = np.empty(self._n_thresholds, np.intp)
        columns[used] = np.arange(len(used))
        if len(used) > len(self.indices):
            widened = np.zeros((len(self.steps), len(used)))
            widened[:, columns[self.indices]] = self.steps
            self.indices = used
            self.steps = widened
        return columns[indices]

    def between(self, low: int, high: int, rows: Rows = slice(None)) -> Floats:
        """These sums at the grid indices [low, high), of shape (n_rows, high − low)."""
        first, last = self.indices.searchsorted((low, high)).tolist()
        steps = self.steps[rows, :last]
        sums = np.zeros((len(steps), high - low))
        sums[:, self.indices[first:last] - low] = steps[:, first:]
        sums[:, 0] += steps[:, :first].sum(axis=1)
        return sums.cumsum(axis=1, out=sums)

    def share_reached(self, index: int, row: int = 0) -> float | None:
        """The share of one sum's total that its steps up to `index` make, or None if it is 0."""
        steps = self.steps[row]
        total = steps.sum()
        return float(steps[self.indices <= index].sum() / total) if total else None

    def snapshot(self) -> list[np.ndarray]:
        return [self.indices.astype(np.int32), self.steps.copy()]

    def restore(self, indices: Ints, steps: Floats) -> None:
        self.indices = indices.astype(np.intp)
        self.steps = steps.copy()
