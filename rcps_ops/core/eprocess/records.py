"""What is fixed about a sampled event before its label can be known."""

import numpy as np

from rcps_ops._util.arrays import Ints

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
        ("served_index", "<i8"),
    ]
)

RequestRecords = np.ndarray[tuple[int, ...], np.dtype[np.void]]


def served_sides(records: RequestRecords) -> Ints:
    """For each event, the side of its breakpoint on which the served threshold lay."""
    sides: Ints = (records["breakpoint"] <= records["served_index"]).astype(np.intp)
    return sides
