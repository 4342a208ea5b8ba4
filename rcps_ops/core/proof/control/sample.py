"""A labelled sample that a calibrator starts from, and the memory that it has been used."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Floats, Ints, Keys
from rcps_ops.core.risks.base import Risk

_SKETCH_ROWS = 256


@dataclass(frozen=True)
class Sample:
    """Labelled rows that have been checked."""

    scores: Floats
    items: list[Any]
    """The same scores as they were given, by which a risk reads the labels."""
    labels: list[Any]
    sketch: Keys
    """Tells the sample from others. A part of a sample keeps the sketch of the whole."""
    weights: Floats | None = None
    """The events' own weights, as shares of `max_weight`."""
    sample_weights: Floats | None = None
    """For how many events of the traffic each row stands, in any unit."""

    def take(self, rows: Ints) -> "Sample":
        chosen = rows.tolist()
        return Sample(
            scores=self.scores[rows],
            items=[self.items[row] for row in chosen],
            labels=[self.labels[row] for row in chosen],
            sketch=self.sketch,
            weights=None if self.weights is None else self.weights[rows],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
        )

    def weights_for(self, risk: Risk) -> Floats | None:
        """Each row's weight in a risk, from 0 to 1. None if all rows count alike."""
        if self.sample_weights is None:
            return self.weights
        is_counted = np.ones(len(self.labels), np.bool_)
        if risk.denominator == ((0, 1), (0, 1)):
            # Such a risk counts one class only, so the other's weights must not dilute it.
            read = risk.read_labels(self.items, self.labels)
            is_counted = risk.raw_losses(self.scores, read).at(0) > 0
        largest = self.sample_weights.max(where=is_counted, initial=np.finfo(np.float64).tiny)
        shares = np.where(is_counted, self.sample_weights, largest) / largest
        if self.weights is not None:
            return shares * self.weights
        return None if (shares == 1).all() else shares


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
