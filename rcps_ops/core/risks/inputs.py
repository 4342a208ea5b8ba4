"""Check and stack what models and annotators send."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.risks.grids import LARGEST_INPUT
from rcps_ops.errors import ConfigError, InvalidRowsError

UNLISTED = -1
"""The position of a true class that an event's top-k scores leave out."""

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


def read_yes_no(label: Any) -> float:
    try:
        return _YES_NO[label.strip().lower() if isinstance(label, str) else label]
    except (KeyError, TypeError):
        raise ValueError(f"label {shown(label)} is not 0, 1, true or false") from None


class Classes:
    """What is declared about a model's classes: their names, their number, or nothing."""

    def __init__(self, declared: int | Sequence[str] | None) -> None:
        self.names = None if declared is None or isinstance(declared, int) else list(declared)
        self.count = declared if isinstance(declared, int) else len(self.names or ()) or None
        self._positions = {name: position for position, name in enumerate(self.names or ())}
        if declared is not None and (self.count or 0) < 1:
            raise ConfigError("classes must be a positive number, or a list of names")
        if len(self._positions) != len(self.names or ()):
            raise ConfigError("classes names a class twice: list each once")

    def stack(self, items: Items, *, logits: bool) -> Floats:
        scores, real = stack_rows(items)
        check_range(scores, bounded=not logits, real=real)
        if self.count and (real is not None or scores.shape[1] != self.count):
            faults = {row: self._fault(item) for row, item in enumerate(items)}
            if reasons := {row: fault for row, fault in faults.items() if fault}:
                raise InvalidRowsError(reasons)
        return scores

    def _fault(self, item: Any) -> str | None:
        if isinstance(item, Mapping):
            unknown = [name for name in item if self.names and str(name) not in self._positions]
            return f"class {shown(unknown[0])} is not among `classes`" if unknown else None
        if np.size(item) != self.count:
            return f"there are {np.size(item)} scores, but `classes` declares {self.count}"
        return None

    def position(self, item: Any, label: Any) -> int:
        """Where a class stands among an event's scores."""
        if isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0:
            name = str(int(label))  # type: ignore[call-overload]
        elif isinstance(label, str):
            name = str(label)
        else:
            raise ValueError(f"label {shown(label)} is neither a class name nor a class index")
        if isinstance(item, Mapping):
            if self.names and name not in self._positions:
                raise ValueError(f"label {shown(label)} is not among `classes`")
            return next((at for at, key in enumerate(item) if str(key) == name), UNLISTED)
        if name in self._positions:
            return self._positions[name]
        if name.isascii() and name.isdigit() and len(name) < 12 and int(name) < np.size(item):
            return int(name)
        raise ValueError(
            f"label {shown(label)} is an unknown class: expected an index from 0 to "
            f"{np.size(item) - 1}, or a name listed in `classes`"
        )
