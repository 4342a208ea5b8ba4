"""Check and stack what models and annotators send."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.risks.grids import LARGEST_INPUT
from rcps_ops.errors import InputError, InvalidRowsError

_YES_NO = {1: 1.0, 0: 0.0, "1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0}


def shown(value: Any) -> str:
    text = repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def _as_floats(items: Any, dimensions: int) -> Floats | None:
    try:
        values = np.asarray(items, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    return values if values.ndim == dimensions else None


def stack_numbers(items: Items) -> Floats:
    values = _as_floats(items, 1)
    if values is None:
        raise InvalidRowsError(
            {
                row: f"expected one number, not {shown(item)}"
                for row, item in enumerate(items)
                if _as_floats(item, 0) is None
            }
        )
    return values


def stack_rows(items: Items) -> tuple[Floats, np.ndarray[Any, Any] | None]:
    """Rows of scores padded with -inf, and which cells are real when any are padding."""
    if isinstance(items, np.ndarray) and items.ndim > 2:
        items = items.reshape(len(items), -1)
    dense = _as_floats(items, 2)
    if dense is not None and dense.shape[1]:
        return dense, None
    rows, reasons = [], {}
    for row, item in enumerate(items):
        if isinstance(item, np.ndarray) and item.ndim > 1:
            item = item.ravel()
        values = _as_floats(list(item.values()) if isinstance(item, Mapping) else item, 1)
        if values is None or not len(values):
            reasons[row] = f"expected a list of scores, or scores by class, not {shown(item)}"
        else:
            rows.append(values)
    if reasons:
        raise InvalidRowsError(reasons)
    lengths = np.array([len(values) for values in rows], np.intp)
    real = np.arange(lengths.max(initial=1)) < lengths[:, None]
    padded = np.full(real.shape, -np.inf)
    padded[real] = np.concatenate([np.empty(0), *rows])
    return padded, real


def check_range(values: Floats, *, bounded: bool, real: Any = None) -> Floats:
    """Refuse NaN and infinities and, when `bounded`, anything outside [0, 1]."""
    low, high = (0.0, 1.0) if bounded else (-LARGEST_INPUT, LARGEST_INPUT)
    if real is None and (not values.size or (values.min() >= low and values.max() <= high)):
        return values
    bad = ~((values >= low) & (values <= high))
    reasons: dict[int, str] = {}
    for index in zip(*np.nonzero(bad if real is None else bad & real), strict=True):
        value = values[index]
        if not np.isfinite(value):
            reason = f"{value} is not a finite number"
        elif bounded:
            reason = f"score {value} is outside [0, 1]; if scores are logits, declare logits"
        else:
            reason = f"{value} is beyond ±{LARGEST_INPUT}"
        reasons.setdefault(int(index[0]), reason)
    if reasons:
        raise InvalidRowsError(reasons)
    return values


def yes_no(label: Any) -> float | None:
    """1 or 0 for the ordinary spellings of yes and no, and None for anything else."""
    try:
        return _YES_NO.get(label.strip().lower() if isinstance(label, str) else label)
    except TypeError:
        return None


def read_yes_no(label: Any) -> float:
    if (meaning := yes_no(label)) is None:
        raise InputError(f"label {shown(label)} is not 0, 1, true or false")
    return meaning
