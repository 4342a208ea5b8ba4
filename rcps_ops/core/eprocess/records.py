"""What is fixed about a sampled event before its label can be known."""

from typing import NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints

REQUEST_RECORD = np.dtype(
    [
        ("key", "<u8"),  # the hash of the event's id
        ("ordinal", "<i8"),  # its number among this generation's requests
        ("position", "<i8"),  # its number among this generation's events
        ("deadline", "<f8"),
        ("breakpoint", "<i8"),
        ("r_hat", "<f8"),  # the policy's prediction of the raw loss
        ("q", "<f8"),  # the probability with which the event was sampled
        ("window_start", "<i8"),
        ("s_in_window", "<f8"),  # the bet's scale s at the indices from `window_start` up
        ("s_below_window", "<f8"),
        ("target_index", "<i8"),
        ("model_r_hat", "<f8"),  # the model's own prediction of the raw loss, at `target_index`
        ("served_index", "<i8"),  # the threshold at which the mode judges it; see `Served`
        ("served_neighbour", "<i8"),
        ("w", "<f8"),
        ("is_predicted_at_worst", "?"),  # whether tracking has charged it its highest loss
        ("actual_index", "<i8"),  # the threshold that it was really served with
        ("actual_neighbour", "<i8"),
        ("is_covered", "?"),  # whether that threshold is known, so that the figures count it
        ("log_curve_weight", "<f8"),  # its weight in the estimate of the recent risk
        ("budget", "<f8"),  # the share of all events that its block was to sample
    ]
)

RequestRecords = np.ndarray[tuple[int, ...], np.dtype[np.void]]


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
