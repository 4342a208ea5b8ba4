"""Feed a calibrator whole batches of rows, as tracking and several thresholds need."""

import math
from collections.abc import Callable, Iterator

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.progress import ThresholdState
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.settings import Mode, Settings
from rcps_ops.evaluation.annotator import Annotator
from rcps_ops.evaluation.trial import Step, current_step
from rcps_ops.io.datasets import Dataset
from rcps_ops.io.tables.table import take

_LABELS_PER_BATCH = 10  # a quarter of tracking's usual cap on the debt
_FEWEST_BATCHES = 50
_MANY_BATCHES = 1000
_SHORT_BATCHES = 32, 200  # rows, in a short and in a long file
_FEW_THRESHOLDS = 12
_FEWEST_LONG_BATCHES = 25
_MOST_LABELS_PER_BATCH = Settings.max_pending // 4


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


def state_of(calibrator: Calibrator, key: ThresholdKey) -> ThresholdState:
    state = calibrator.get(name=key.name, segment=key.segment)
    assert state is not None, "a listed segment always has a threshold"
    return state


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
        clock = clock + len(rows)
        spent = spent + len(requests.ids)
        yield settle(clock)
    if annotator.has_more_to_settle:
        yield settle(math.inf)
