"""Feed a calibrator whole batches of rows, as tracking and several thresholds need."""

import math
from collections.abc import Iterator

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.controller import ThresholdKey
from rcps_ops.core.progress import ThresholdState
from rcps_ops.core.settings import Settings
from rcps_ops.evaluation.datasets.dataset import Dataset
from rcps_ops.evaluation.trial import Annotator, Step, observe_rows, take

_LABELS_PER_BATCH = 10  # a quarter of tracking's usual cap on the debt
_FEWEST_BATCHES = 50
_MANY_BATCHES = 1000
_SHORT_BATCHES = 32, 200  # rows, in a short and in a long file


def batch_size(rows: int, share: float) -> int:
    """Few enough rows for the threshold to follow the stream, if `share` of them are labelled."""
    # A generous budget has a larger cap, so it need not go ten rows at a time.
    shortest = min(max(rows // _MANY_BATCHES, _SHORT_BATCHES[0]), _SHORT_BATCHES[1])
    size = max(math.ceil(_LABELS_PER_BATCH / share), shortest)
    return max(min(size, rows // _FEWEST_BATCHES), 1)


def state_of(calibrator: Calibrator, key: ThresholdKey) -> ThresholdState:
    state = calibrator.get(name=key.name, segment=key.segment)
    assert state is not None, "a listed segment always has a threshold"
    return state


def current_step(
    calibrator: Calibrator,
    keys: list[ThresholdKey],
    rows: int = 0,
    labels: int = 0,
    lost: int = 0,
    *,
    may_have_skipped: bool = False,
) -> Step:
    """Where the calibrator stands after `rows`. The counts are those of the first of `keys`."""
    if len(keys) == 1 and not may_have_skipped:  # The estimates in a state take time.
        is_certified = calibrator.status == "certified"
        return Step(
            rows, labels, calibrator.threshold, calibrator.generation, lost, 0, is_certified
        )
    first, *others = (state_of(calibrator, key) for key in keys)
    skipped = first.progress.skipped
    return Step(
        rows - skipped,
        labels,
        first.threshold,
        first.generation,
        lost,
        skipped,
        first.status == "certified",
        {key: state.threshold for key, state in zip(keys[1:], others, strict=True)},
    )


def run_stream(
    calibrator: Calibrator,
    keys: list[ThresholdKey],
    data: Dataset,
    order: Ints,
    size: int,
    annotator: Annotator,
    max_labels: float = math.inf,
) -> Iterator[Step]:
    """Feed the rows of `order`, `size` at a time, until a batch reaches `max_labels`.

    Each batch is served with the thresholds of the step before it. No batch is cut short, since
    the rows after the cut would be served and not counted. A last step waits for late labels.
    """
    segments = data.segments if any(key.segment for key in keys) else None
    clock = spent = 0
    was_full = False

    def settle(now: float) -> Step:
        calibrator.settle(*annotator.answer(data.labels, now))
        return current_step(
            calibrator, keys, clock, spent, annotator.lost, may_have_skipped=was_full
        )

    while clock < len(order) and spent < max_labels:
        rows = order[clock : clock + size]
        requests = observe_rows(calibrator, data, rows, segments=segments and take(segments, rows))
        annotator.request(requests.ids, rows[requests.rows], clock + requests.rows)
        clock, spent = clock + len(rows), spent + len(requests.ids)
        was_full = was_full or len(annotator) >= Settings.max_pending
        yield settle(clock)
    if len(annotator):
        yield settle(math.inf)
