"""Feed one calibrator from a labelled data set, with a simulated annotator.

`run_trial` stops at exact numbers of labels, and suits one certified threshold. `run_stream` feeds
whole batches, as tracking and several thresholds need.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.settings import Mode, Settings
from rcps_ops.evaluation.annotator import Annotator
from rcps_ops.io.datasets import Dataset
from rcps_ops.io.tables.table import take

_LARGEST_BATCH = 20_000
_MOST_EVENTS_FACTOR = 50
"""A trial gives up after this many times the events that its labels need at the budget."""
_MOST_EVENTS = 100_000_000

_LABELS_PER_BATCH = 10  # a quarter of tracking's usual cap on the debt
_FEWEST_BATCHES = 50
_MANY_BATCHES = 1000
_SHORT_BATCHES = 32, 200  # rows, in a short and in a long file
_FEW_THRESHOLDS = 12
_FEWEST_LONG_BATCHES = 25
_MOST_LABELS_PER_BATCH = Settings.max_pending // 4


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
    reviewed: int = 0
    """Reviewed events, whose free labels are not among `labels`."""
    is_held: bool = False
    """Whether a limit holds the threshold where nothing is promised."""

    @property
    def rows(self) -> int:
        return self.events + self.skipped


def current_step(
    calibrator: Calibrator,
    annotator: Annotator | None = None,
    rows: int = 0,
    labels: int = 0,
    skipped: int | None = None,
) -> Step:
    """Where the calibrator stands after `rows`. The counts are those of its first threshold."""
    # `Calibrator.get` would also work out every threshold's estimates, which takes long.
    first, *others = calibrator._group
    skipped = first.skipped if skipped is None else skipped
    return Step(
        events=rows - skipped,
        labels=labels,
        threshold=first.threshold,
        generation=first.generation,
        lost=annotator.lost if annotator else 0,
        skipped=skipped,
        is_certified=first.status == "certified",
        others={each.key: each.threshold for each in others},
        reviewed=annotator.reviewed if annotator else 0,
        is_held=first.held_by is not None,
    )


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
    [controller] = calibrator._group
    skipped_before = controller.skipped

    def settle(now: float) -> Step:
        annotator.settle(calibrator, data.labels, now)
        return current_step(calibrator, annotator, clock, spent, skipped_rows)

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
            requests = annotator.observe(calibrator, data, rows, clock, max_requests=wanted)
            skipped = controller.skipped - skipped_before
            skipped_before += skipped
            # Rows cut off by our own limit come again. Those cut off by `max_pending` are gone,
            # as in the service.
            is_our_limit = len(requests.ids) == wanted
            taken = len(rows) - skipped if is_our_limit else len(rows)
            skipped_rows += 0 if is_our_limit else skipped
            waiting = waiting[taken:]
            clock += taken
            spent += len(requests.ids)
            yield settle(clock)
    if annotator.has_more_to_settle:
        yield settle(math.inf)


def batch_sizes(rows: int, budget: float, thresholds: int, mode: Mode) -> Callable[[int], int]:
    """Gives the size of the next batch, from the number of rows that have been read.

    A batch has few enough rows for the threshold to follow the stream. But it takes time for each
    threshold, however few of its rows are in that segment, so many thresholds get longer batches.
    """
    # Among several thresholds, none can count on more than half of the budget.
    share = budget / min(thresholds, 2)
    # A generous budget has a larger cap, so it need not go ten rows at a time.
    shortest = min(max(rows // _MANY_BATCHES, _SHORT_BATCHES[0]), _SHORT_BATCHES[1])
    size = max(math.ceil(_LABELS_PER_BATCH / share), shortest)
    size = max(min(size, rows // _FEWEST_BATCHES), 1)
    if thresholds <= _FEW_THRESHOLDS:
        return lambda read: size
    factor = thresholds / _FEW_THRESHOLDS
    long_size = max(min(factor * size, rows // _FEWEST_LONG_BATCHES), size)
    # Certify's threshold settles, so its batches can grow with the evidence.
    growth = min(factor / 16, 0.5) if mode == "certify" else 0
    longest = max(_MOST_LABELS_PER_BATCH / budget, size)
    return lambda read: math.ceil(min(max(long_size, growth * read), longest))


def run_stream(
    calibrator: Calibrator,
    data: Dataset,
    order: Ints,
    next_size: Callable[[int], int],
    annotator: Annotator,
    max_labels: float = math.inf,
) -> Iterator[Step]:
    """Feed the rows of `order`, in batches, until a batch reaches `max_labels`.

    Each batch is served with the thresholds of the step before it. No batch is cut short, since
    the rows after the cut would be served and not counted. A last step waits for late labels.
    """
    segments = data.segments if calibrator.segments else None
    clock = spent = 0

    def settle(now: float) -> Step:
        annotator.settle(calibrator, data.labels, now)
        return current_step(calibrator, annotator, clock, spent)

    while clock < len(order) and spent < max_labels:
        # A long batch must not go far past `max_labels`.
        rows_left = max(max_labels - spent, _LABELS_PER_BATCH) / calibrator.budget
        rows = order[clock : clock + math.ceil(min(next_size(clock), rows_left))]
        its_segments = segments and take(segments, rows)
        requests = annotator.observe(calibrator, data, rows, clock, segments=its_segments)
        clock += len(rows)
        spent += len(requests.ids)
        yield settle(clock)
    if annotator.has_more_to_settle:
        yield settle(math.inf)
