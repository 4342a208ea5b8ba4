"""A labelled sample that a calibrator starts from, and the memory that it has been used."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Floats, Ints, Keys

_SKETCH_ROWS = 256


@dataclass(frozen=True)
class Sample:
    """Labelled rows that have been checked."""

    scores: Floats
    items: list[Any]
    """The same scores as they were given, by which a risk reads the labels."""
    labels: list[Any]
    sketch: Keys
    """Of the whole sample, also in a part of it."""

    def take(self, rows: Ints) -> "Sample":
        chosen = rows.tolist()
        items, labels = ([column[row] for row in chosen] for column in (self.items, self.labels))
        return Sample(self.scores[rows], items, labels, self.sketch)


def sketch_of(scores: Floats) -> Keys:
    """The lowest hashes of the distinct scores, each with its count (a bottom-k sketch).

    The order of the rows leaves no trace. The counts tell two samples of rounded scores apart.
    """
    rows = np.ascontiguousarray(scores.reshape(len(scores), -1), np.float32)
    hashes = np.fromiter(map(xxh3_64_intdigest, rows), np.uint64, len(rows))
    distinct, counts = np.unique(hashes, return_counts=True)
    return (distinct + counts.astype(np.uint64))[:_SKETCH_ROWS]


def overlaps(first: Keys, second: Keys) -> bool:
    """Whether most rows of one sample are in the other, by their sketches."""
    limit = min(first.max(), second.max())
    comparable = min((first <= limit).sum(), (second <= limit).sum())
    return bool(2 * len(np.intersect1d(first, second)) > comparable)
