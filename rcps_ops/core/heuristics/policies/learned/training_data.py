"""The answered requests that `learned` trains on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints

_KEPT = 1024
_NO_FEATURES = np.empty(0)


def read_features(row: Any) -> Floats:
    """An event's features, or an empty vector if it has none that a network could take."""
    try:
        vector = np.array(row, np.float64)
    except (TypeError, ValueError, OverflowError):
        return _NO_FEATURES
    usable = vector.ndim == 1 and (np.abs(vector) <= np.finfo(np.float32).max).all()
    return vector if usable else _NO_FEATURES


@dataclass(frozen=True)
class TrainingBatch:
    table: Floats
    """A row for each example: its breakpoint, the model's r̂, its raw loss and its q."""
    features: list[Floats]

    @classmethod
    def join(cls, parts: list["TrainingBatch"]) -> "TrainingBatch":
        table = np.concatenate([np.empty((0, 4)), *(part.table for part in parts)])
        return cls(table, [vector for part in parts for vector in part.features])

    def __len__(self) -> int:
        return len(self.table)

    @property
    def breakpoints(self) -> Ints:
        return self.table[:, 0].astype(np.intp)

    @property
    def model_r_hat(self) -> Floats:
        return self.table[:, 1]

    @property
    def raw_losses(self) -> Floats:
        return self.table[:, 2]

    @property
    def shares(self) -> Floats:
        """The share of the stream that each stands for."""
        weights = 1 / self.table[:, 3]
        return weights / weights.sum()  # type: ignore[no-any-return, unused-ignore]

    def take(self, rows: list[int]) -> "TrainingBatch":
        return TrainingBatch(self.table[rows], [self.features[row] for row in rows])

    def sorted(self) -> "TrainingBatch":
        """In an order that keeps no trace of the order in which the labels came."""
        keys = list(zip(self.table.tolist(), map(np.ndarray.tobytes, self.features), strict=True))
        return self.take(sorted(range(len(self)), key=keys.__getitem__))

    def snapshot(self) -> dict[str, Any]:
        return {
            "table": self.table.copy(),
            "ends": np.cumsum([len(vector) for vector in self.features], dtype=np.int64),
            "features": np.concatenate([_NO_FEATURES, *self.features]),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "TrainingBatch":
        return cls(state["table"].copy(), np.split(state["features"].copy(), state["ends"])[:-1])


class TrainingBuffer:
    """About the last thousand examples. New ones are held apart until a block starts."""

    def __init__(self) -> None:
        self._fresh: list[TrainingBatch] = []
        self._batches: list[TrainingBatch] = []

    def add(self, examples: TrainingBatch) -> None:
        room = min(_KEPT - sum(map(len, self._fresh)), len(examples))
        if room:
            self._fresh.append(examples.take(list(range(room))))

    def take_in(self) -> TrainingBatch:
        """Keep the new examples, forget the oldest, and give the new."""
        fresh = TrainingBatch.join(self._fresh).sorted()
        self._fresh = []
        if len(fresh):
            self._batches.append(fresh)
        while sum(map(len, self._batches)) > _KEPT:
            del self._batches[0]
        return fresh

    def kept(self) -> TrainingBatch:
        return TrainingBatch.join(self._batches)

    def snapshot(self) -> list[dict[str, Any]]:
        return [
            part.snapshot() for part in (*self._batches, TrainingBatch.join(self._fresh).sorted())
        ]

    def restore(self, state: list[dict[str, Any]]) -> None:
        *self._batches, fresh = map(TrainingBatch.restored, state)
        self._fresh = [fresh]
