"""What is fixed about a sampled event before its label can be known."""

from typing import NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints

NO_ANSWER, LABELLED, SKIPPED = range(3)
"""The provisional answer of a request that is still open."""

REQUEST_RECORD = np.dtype(
    [
        ("key", "<u8"),  # the hash of the event's id
        ("ordinal", "<i8"),  # its number among this generation's requests
        ("position", "<i8"),  # its number among this generation's events
        ("deadline", "<f8"),
        ("weight", "<f8"),  # the event's weight, as a share of `max_weight`
        ("r_hat", "<f8"),  # the policy's prediction of the raw loss
        ("q", "<f8"),  # the probability with which the event was sampled
        ("s_in_window", "<f8"),  # the bet's scale s at the indices from `window_start` up
        ("s_below_window", "<f8"),
        ("model_r_hat", "<f8"),  # the model's own prediction of the raw loss, at `target_index`
        ("w", "<f8"),
        ("log_curve_weight", "<f8"),  # its weight in the estimate of the recent risk
        ("breakpoint", "<i4"),
        ("window_start", "<i4"),
        ("target_index", "<i4"),
        ("served_index", "<i4"),  # the threshold at which the mode judges it; see `Served`
        ("served_neighbour", "<i4"),
        ("actual_index", "<i4"),  # the threshold that it was really served with
        ("actual_neighbour", "<i4"),
        ("is_covered", "?"),  # whether that threshold is known, so that the figures count it
        ("is_predicted_at_worst", "?"),  # whether tracking has charged it its highest loss
        ("is_reviewed", "?"),  # whether its label comes unasked, and costs nothing
        ("is_excluded", "?"),  # whether a skip has left it out of the risk
        ("is_withheld", "?"),  # whether the estimates wait until its label is final
        ("answer", "u1"),
    ],
    align=True,
)

RequestRecords = np.ndarray[tuple[int, ...], np.dtype[np.void]]


def new_records(count: int) -> RequestRecords:
    records = np.zeros(count, REQUEST_RECORD)
    records["weight"] = 1.0
    return records


def events_per_label(records: RequestRecords) -> Floats:
    """The weight of events for which each sampled event's label stands in an estimate."""
    weights: Floats = records["weight"] / records["q"]
    return weights


class Served(NamedTuple):
    """How the events of a batch were served. Each field is one value, or one for each event."""

    index: int | Ints  # type: ignore[assignment]
    """The grid index of the threshold, or of the less conservative one next to it."""
    neighbour: int | Ints
    """The same, or the more conservative one next to it if the threshold is off the grid."""
    w: float | Floats = 1.0
    """The event's weight in an account of the losses served. It is 0 if no threshold is known."""

    def take(self, which: Ints | Bools | slice) -> "Served":
        return Served(*(each[which] if isinstance(each, np.ndarray) else each for each in self))  # type: ignore[arg-type]


def served_sides(records: RequestRecords) -> Ints:
    """For each event, the side of its breakpoint on which the served threshold lay."""
    sides: Ints = (records["breakpoint"] <= records["served_index"]).astype(np.intp)
    return sides
