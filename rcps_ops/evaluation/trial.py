"""Feed one calibrator from a labelled data set, with a simulated annotator."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Ints, Items
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.controller import ThresholdKey
from rcps_ops.core.progress import Requests
from rcps_ops.evaluation.datasets.dataset import Dataset

_LARGEST_BATCH = 20_000
_MOST_EVENTS_FACTOR = 50
"""A trial gives up after this many times the events that its labels need at the budget."""
_MOST_EVENTS = 100_000_000


@dataclass(frozen=True)
class Step:
    """Where a trial stands after a batch. Counts run on through every generation."""

    events: int
    labels: int
    """Every request, answered or not."""
    threshold: float
    generation: int
    lost: int = 0
    skipped: int = 0
    """Rows that came while too many requests were open. They are not among `events`."""
    is_certified: bool = False
    others: Mapping[ThresholdKey, float] = field(default_factory=dict)
    """The calibrator's thresholds besides the first."""

    @property
    def rows(self) -> int:
        return self.events + self.skipped


class Annotator:
    """Answers after a random number of events, `delay` on average, and gives up on a share."""

    def __init__(self, delay: float = 0, loss: float = 0, seed: Any = 0) -> None:
        self._delay, self._loss, self._rng = delay, loss, np.random.default_rng(seed)
        self._open = np.empty(0, [("id", np.int64), ("row", np.intp), ("due", np.float64)])
        self.lost = 0

    def request(self, ids: list[int], rows: Ints, times: Ints) -> None:
        asked = np.empty(len(ids), self._open.dtype)
        asked["id"], asked["row"] = ids, rows
        asked["due"] = times + self._rng.exponential(self._delay, len(ids))
        self._open = np.concatenate([self._open, asked])

    def answer(self, labels: Items, now: float) -> tuple[list[int], list[Any]]:
        """The ids and labels that are due by `now`."""
        is_due = self._open["due"] <= now
        due, self._open = self._open[is_due], self._open[~is_due]
        is_lost = self._rng.random(len(due)) < self._loss
        self.lost += int(is_lost.sum())
        answers = zip(due["row"].tolist(), is_lost.tolist(), strict=True)
        return due["id"].tolist(), [None if lost else labels[row] for row, lost in answers]

    def __len__(self) -> int:
        return len(self._open)


def take(column: Items, rows: Ints) -> Any:
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]


def observe_rows(calibrator: Calibrator, data: Dataset, rows: Ints, **options: Any) -> Requests:
    """Show the calibrator these rows. The caller counts skipped rows, so there is no warning."""
    features = None if data.features is None else data.features[rows]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "events were skipped", RuntimeWarning)
        return calibrator.observe(take(data.items, rows), features=features, **options)


def run_trial(
    calibrator: Calibrator,
    data: Dataset,
    draw: Callable[[int], Ints],
    stops: list[int],
    annotator: Annotator | None = None,
) -> Iterator[Step]:
    """Run until the last of `stops` labels are spent, or `draw(n)` gives no more rows.

    There is a step at exactly each of `stops`, and others between. If labels are still due at
    the end, one more step waits for them. A policy that asks for next to nothing ends short.
    """
    annotator = Annotator() if annotator is None else annotator
    needed_events = max(stops, default=0) / calibrator.budget
    most_events = min(_MOST_EVENTS_FACTOR * needed_events, max(_MOST_EVENTS, len(data.items)))
    waiting = np.empty(0, np.intp)
    clock = spent = skipped_rows = 0
    skipped_before = calibrator.progress.skipped

    def settle(now: float) -> Step:
        calibrator.settle(*annotator.answer(data.labels, now))
        return Step(
            clock - skipped_rows,
            spent,
            calibrator.threshold,
            calibrator.generation,
            annotator.lost,
            skipped_rows,
            calibrator.status == "certified",
        )

    for stop in stops:
        while spent < stop and clock < most_events:
            wanted = min(max(20, spent // 16), 250, stop - spent)
            rate = max(calibrator.budget, spent / max(clock, 1))
            size = min(math.ceil(max(wanted, 20) / rate), _LARGEST_BATCH)
            if len(waiting) < size:
                waiting = np.concatenate([waiting, draw(size - len(waiting))])
            rows = waiting[:size]
            if not len(rows):
                break
            requests = observe_rows(calibrator, data, rows, max_requests=wanted)
            skipped = calibrator.progress.skipped - skipped_before
            skipped_before += skipped
            # Rows cut off by our own limit come again. Those cut off by `max_pending` are gone,
            # as in the service.
            is_our_limit = len(requests.ids) == wanted
            taken = len(rows) - skipped if is_our_limit else len(rows)
            skipped_rows += 0 if is_our_limit else skipped
            annotator.request(requests.ids, rows[requests.rows], clock + requests.rows)
            waiting, clock, spent = waiting[taken:], clock + taken, spent + len(requests.ids)
            yield settle(clock)
    if len(annotator):
        yield settle(math.inf)
