"""Feed one calibrator from a labelled data set, with a simulated annotator."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.evaluation.annotator import Annotator
from rcps_ops.io.datasets.dataset import Dataset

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
