"""Answer a calibrator's requests, and label its reviewed events, from a labelled data set."""

import math
import warnings
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.progress import Requests
from rcps_ops.io.datasets import Dataset
from rcps_ops.io.tables.table import take

_DELAYS_TO_WAIT = 3  # By then, 95% of the answers have come.


def label_wait(delay: float, timeout: float | None) -> float:
    """The number of events after which a request can be expected to be closed."""
    return _DELAYS_TO_WAIT * delay if timeout is None else timeout


class Annotator:
    """Answers after a random number of events, `delay` on average, and gives up on a share.

    With `only_positives`, it keeps silent about the other events, and about a positive that is
    lost or later than `timeout`. Without a `timeout`, none is that late.
    """

    def __init__(
        self,
        delay: float = 0,
        loss: float = 0,
        seed: Any = 0,
        *,
        only_positives: bool = False,
        timeout: float | None = None,
    ) -> None:
        self._delay = delay
        self._loss = loss
        self._rng = np.random.default_rng(seed)
        self._only_positives = only_positives
        self._timeout = label_wait(delay, timeout) if only_positives else math.inf
        self._longest_delay = self._timeout if timeout is None else math.inf
        self._open = np.empty(
            0, [("id", np.int64), ("row", np.intp), ("due", np.float64), ("is_late", np.bool_)]
        )
        self.lost = 0
        self.reviewed = 0

    def observe(
        self, calibrator: Calibrator, data: Dataset, rows: Ints, clock: int, **options: Any
    ) -> Requests:
        """Show the calibrator these rows, and take on the labels that it then awaits."""
        for name in ("features", "weights", "reviewed"):
            column = getattr(data, name)
            options[name] = None if column is None else column[rows]
        group = calibrator._group
        first_id = group.received
        reviewed_before = sum(each.current.counts.reviewed for each in group)
        deadline = clock + len(rows) + self._timeout
        # The caller counts skipped rows, and reads faults from the calibrator's progress.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            requests = calibrator.observe(take(data.items, rows), deadline=deadline, **options)
        awaited = requests.rows
        if sum(each.current.counts.reviewed for each in group) > reviewed_before:
            free = _reviewed_ids(calibrator, first_id, len(rows)) - first_id
            self.reviewed += len(free)
            awaited = np.concatenate([awaited, free])
        self.request((first_id + awaited).tolist(), rows[awaited], clock + awaited)
        return requests

    def request(self, ids: list[int], rows: Ints, times: Ints) -> None:
        delays: Floats = self._rng.exponential(self._delay, len(ids))
        delays = np.minimum(delays, self._longest_delay)
        asked = np.empty(len(ids), self._open.dtype)
        asked["id"] = ids
        asked["row"] = rows
        asked["due"] = times + delays
        asked["is_late"] = delays > self._timeout
        self._open = np.concatenate([self._open, asked])

    def answer(self, labels: Items, now: float) -> tuple[list[int], list[Any]]:
        """The ids and labels that are due by `now`."""
        is_due = self._open["due"] <= now
        due = self._open[is_due]
        self._open = self._open[~is_due]
        if self._only_positives:
            due = due[np.asarray(take(labels, due["row"]), np.bool_)]
        is_lost = due["is_late"] | (self._rng.random(len(due)) < self._loss)
        self.lost += int(is_lost.sum())
        if self._only_positives:
            due = due[~is_lost]
            is_lost = is_lost[~is_lost]
        answers = zip(due["row"].tolist(), is_lost.tolist(), strict=True)
        return due["id"].tolist(), [None if lost else labels[row] for row, lost in answers]

    def settle(self, calibrator: Calibrator, labels: Items, now: float) -> None:
        """Hand over the answers that are due, and close the requests whose time is up."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            calibrator.settle(*self.answer(labels, now))
            if self._only_positives:
                calibrator.expire(now)

    @property
    def has_more_to_settle(self) -> bool:
        return self._only_positives or bool(len(self._open))


def _reviewed_ids(calibrator: Calibrator, first_id: int, count: int) -> Ints:
    """The reviewed events among the latest `count` whose labels some threshold awaits."""
    ids = []
    for controller in calibrator._group:
        pending = controller.current.pending
        latest = pending.take(pending.slots[-count:])
        ids.append(latest["key"][latest["is_reviewed"] & (latest["key"] >= first_id)])
    return np.unique(np.concatenate(ids)).astype(np.intp)
