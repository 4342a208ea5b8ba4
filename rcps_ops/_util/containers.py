"""Take values out of the containers in which users hold them."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Items


def as_items(values: Any) -> Items:
    """A batch as a list or a numpy array, which is indexed by position."""
    return values if isinstance(values, list | np.ndarray) else list(values)


def as_plain(value: Any) -> Any:
    """One event's number, scores or id, as Python's own numbers, text, lists and dicts."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
