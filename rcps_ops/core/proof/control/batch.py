"""Checked events on their way through a calibrator."""

from typing import NamedTuple

from rcps_ops._util.arrays import Bools, Floats, Ints, Keys


class Batch(NamedTuple):
    """Each array has one entry for each event."""

    rows: Ints
    """The positions of the events in the caller's batch, which may have held duplicates."""
    scores: Floats
    keys: Keys
    draws: Floats
    """Uniform in [0, 1). An event is sampled if its draw is below its q."""
    served_thresholds: Floats | None = None
    """NaN where the event does not say."""
    timestamps: Floats | None = None
    weights: Floats | None = None
    """As shares of `max_weight`."""
    is_reviewed: Bools | None = None
    is_in_segment: Bools | None = None
    """For a threshold over all events: which events have a segment's threshold as well."""

    def take(self, which: Ints | Bools | slice) -> "Batch":
        return Batch(*(None if column is None else column[which] for column in self))  # type: ignore[arg-type]
