"""What a controller tells a record of its work. An observer changes nothing that it is shown."""

from typing import Any, Protocol

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.records import RequestRecords, Served
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.risks.base import StepFunctions


class Observer(Protocol):
    """Follows one threshold through all of its generations."""

    def on_events(
        self,
        events: Batch,
        breakpoints: Ints,
        q: Floats,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        """Consecutive events were counted. `records` are those of the rows `sampled`."""

    def on_skipped(self, events: Batch) -> None:
        """These events had no chance of being sampled."""

    def on_labelled(
        self, records: RequestRecords, labels: list[Any], raw_losses: StepFunctions
    ) -> None:
        """These requests have their final labels. They may have been closed as unanswered."""

    def on_unanswered(self, records: RequestRecords, *, is_excluded: bool) -> None:
        """These requests have closed without a label."""
