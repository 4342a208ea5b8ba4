"""Take values out of the containers in which users hold them.

Containers of pandas, polars, pyarrow, scipy and torch are recognised by their methods, so that
none of these libraries is imported.
"""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Column, Items
from rcps_ops.errors import ArgumentTypeError

_SCALARS = frozenset({float, int, str, bool, type(None)})
_BUILT_IN = _SCALARS | {list, tuple, dict}


def as_items(values: Any) -> Items:
    """A batch as a list or a numpy array, which is indexed by position.

    What a container marks as missing becomes None. In pandas, that includes NaN.
    """
    items = as_value(values)
    if isinstance(items, np.ndarray):
        if items.dtype != object:
            return items
        items = items.tolist()
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        raise ArgumentTypeError(
            "expected a list, an array or a column with an entry for each event, not "
            f"{type(values).__name__}: put a single event's value in a list"
        )
    items = items if isinstance(items, list) else list(items)
    return items if _BUILT_IN.issuperset(map(type, items)) else list(map(as_value, items))


def as_value(value: Any) -> Any:
    """Another library's container or scalar as an array, a list or a Python scalar.

    Any other value is returned as it is.
    """
    if type(value) in _BUILT_IN:
        return value
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        value = _from_other_library(value)
        if not isinstance(value, np.ndarray):
            return value
    if type(value) is not np.ndarray and np.ma.is_masked(value):
        return value.tolist()
    return np.asarray(value) if value.ndim else value.item()


def as_plain(value: Any) -> Any:
    """One event's number, scores or id, as Python's own numbers, text, lists and dicts.

    A frame with one row becomes a dict by column name, or a list if its columns have no names.
    """
    if type(value) in _SCALARS:
        return value
    if is_frame(value) and len(value) == 1:
        names = column_names(value)
        row = as_plain(as_value(value)[0])
        return row if names is None else dict(zip(names, row, strict=True))
    value = as_value(value)
    if isinstance(value, np.ndarray):
        return as_plain(value.tolist()) if value.dtype == object else value.tolist()
    if isinstance(value, Mapping):
        return {as_value(name): as_plain(item) for name, item in value.items()}
    return list(map(as_plain, value)) if isinstance(value, list | tuple) else value


def is_frame(value: Any) -> bool:
    # Asking the type matters: a pandas Series offers its index labels as attributes.
    return hasattr(type(value), "columns") and hasattr(type(value), "shape")


def column_names(value: Any) -> list[Any] | None:
    """A frame's column names. None for another container, and for a library's default names."""
    if not is_frame(value):
        return None
    is_arrow = hasattr(type(value), "column_names")
    names = list(map(as_value, value.column_names if is_arrow else value.columns))
    defaults = (list(range(len(names))), [f"column_{index}" for index in range(len(names))])
    return None if names in defaults else names


def _from_other_library(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, Mapping):
        # numpy would take the keys of a mapping that is no dict for its values.
        return value if isinstance(value, dict) else dict(value)
    if hasattr(kind, "detach") and hasattr(kind, "numpy"):
        tensor = value.detach().cpu().to_dense()
        # numpy has no bfloat16, and float32 holds every narrower float exactly.
        is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_narrow else tensor).numpy()
    if hasattr(kind, "toarray"):
        return value.toarray()
    if is_frame(value):
        return _from_frame(value)
    for to_list in ("to_pylist", "to_list", "tolist"):
        if hasattr(kind, to_list) and hasattr(kind, "to_numpy"):
            return _from_column(value, to_list)
    if hasattr(kind, "__array__") or hasattr(kind, "__array_interface__"):
        return np.asarray(value)
    pandas = sys.modules.get("pandas")
    return None if pandas and (value is pandas.NA or value is pandas.NaT) else value


def _complete_numbers(container: Any) -> Column | None:
    """The container as an array, unless that would hide a missing value or hold objects."""
    array = np.asarray(container)
    kind = array.dtype.kind
    return array if kind in "iub" or (kind == "f" and not np.isnan(array).any()) else None


def _from_column(column: Any, to_list: str) -> Items:
    array = _complete_numbers(column)
    if array is not None and array.ndim == 1:
        return array
    values: list[Any] = getattr(column, to_list)()
    # A MultiIndex, which has levels, refuses to say what is missing.
    if hasattr(type(column), "isna") and not hasattr(type(column), "levels"):
        for row in np.flatnonzero(np.asarray(column.isna())).tolist():
            values[row] = None
    return values


def _from_frame(frame: Any) -> Items:
    array = _complete_numbers(frame)
    if array is not None:
        return array
    if hasattr(type(frame), "iloc"):
        columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
    else:
        columns = frame.get_columns() if hasattr(frame, "get_columns") else frame.columns
    return list(map(list, zip(*map(as_plain, columns), strict=True)))
