"""Feed one calibrator from a labelled data set, with a simulated annotator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcps_ops.arrays import Floats, Ints
from rcps_ops.calibration.calibrator import Calibrator
from rcps_ops.risks.base import Items


@dataclass(frozen=True)
class Dataset:
    items: Items
    labels: Items
    features: Floats | None = None


@dataclass(frozen=True)
class Step:
    """Where a trial stands after a batch. `labels` counts every request, answered or not."""

    events: int
    labels: int
    threshold: float
    generation: int


def _take(column: Items, rows: Ints) -> Any:
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]


def run_trial(
    calibrator: Calibrator,
    data: Dataset,
    draw: Callable[[int], Ints],
    stops: list[int],
) -> Iterator[Step]:
    """Run until the last of `stops` labels are spent, or `draw(n)` gives no more rows.

    There is a step at exactly each of `stops`, and others between.
    """
    spent = 0
    for stop in stops:
        while spent < stop:
            rows = draw(min(int(max(20, spent / 16) / calibrator.budget), 20_000))
            if not len(rows):
                return
            features = None if data.features is None else data.features[rows]
            requests = calibrator.observe(
                _take(data.items, rows), features=features, max_requests=stop - spent
            )
            calibrator.settle(requests.ids, _take(data.labels, rows[requests.rows]))
            spent += len(requests.ids)
            yield Step(
                calibrator.progress.events, spent, calibrator.threshold, calibrator.generation
            )
