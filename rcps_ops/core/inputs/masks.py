"""Read a label that has several true classes: a mask, or a list of classes."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Items
from rcps_ops._util.containers import as_plain
from rcps_ops.core.inputs.classes import UNLISTED, Classes, is_integer
from rcps_ops.core.inputs.values import FrameRow, as_floats, class_name, shown
from rcps_ops.errors import InputError


def mark_short_arrays(labels: Items) -> Items:
    """Turn separate integer arrays of one or two entries into lists, unless they must be masks.

    A row of a matrix, such as `[0, 1]`, is a mask. On its own it could as well be the result of
    `np.flatnonzero`, so it gets the check for ambiguity that a list gets.
    """
    if isinstance(labels, np.ndarray):
        return labels
    short = {
        row: label.tolist()
        for row, label in enumerate(labels)
        if isinstance(label, np.ndarray)
        and label.dtype.kind in "iu"
        and label.shape in ((1,), (2,))
    }
    if any(len(set(values)) < len(values) for values in short.values()):
        return labels
    return [short.get(row, label) for row, label in enumerate(labels)]


def true_positions(classes: Classes, item: Any, label: Any) -> list[int]:
    """The positions of the true classes among an event's scores, rising, and then any unlisted."""
    if isinstance(label, FrameRow):
        return _from_frame_row(classes, item, label)
    if isinstance(label, Set):
        return _from_classes(classes, item, list(label))
    if not isinstance(label, np.ndarray | list | tuple):
        raise InputError(f"label {shown(label)} is not a list of classes or a mask")
    if isinstance(label, np.ndarray) and label.dtype.kind in "biuf":
        values: Any = label
    else:
        label = as_plain(label)
        if any(isinstance(entry, str | bytes) for entry in label):
            return _from_classes(classes, item, label)
        values = np.array(label) if set(map(type, label)) == {bool} else as_floats(label)
        if values is None:
            raise InputError(f"label {shown(label)} is not a list of classes or a mask")
    if not _is_mask(classes, item, values, is_array=values is label):
        return _from_classes(classes, item, as_plain(label))
    _check_fit(classes, item, values.shape)
    return np.flatnonzero(_as_booleans(values)).tolist()


def _shape(item: Any) -> tuple[int, ...]:
    return (len(item),) if isinstance(item, Mapping) else np.shape(item)


def _has_fixed_order(classes: Classes, item: Any) -> bool:
    """Whether a mask can refer to the scores by position. Top-k scores come in any order."""
    return not isinstance(item, Mapping) or tuple(map(class_name, item)) == classes.names


def has_mask_values(values: Any) -> bool:
    """Whether an array holds only 0 and 1, or only 0 and 255."""
    true_values = values[values != 0]
    return bool((true_values == 1).all() or (true_values == 255).all())


def _as_booleans(values: Any) -> Bools:
    if values is None or not has_mask_values(values):
        raise InputError(
            f"a mask holds only 0 and 1, or 0 and 255, not {shown(np.unique(values))}: "
            "say which values are true, as in mask > 127"
        )
    return np.asarray(values != 0)


def _is_mask(classes: Classes, item: Any, values: Any, *, is_array: bool) -> bool:
    if not values.size:
        return False
    if values.ndim > 1 or values.dtype == bool:
        return True
    if not has_mask_values(values):
        return False
    if len(values) > 2 or len(set(values.tolist())) < len(values):
        return True  # A list of classes repeats none.
    if not _has_fixed_order(classes, item) or len(values) != np.prod(_shape(item)):
        return False
    if not is_array and all(classes.has(item, value) for value in values.tolist()):
        raise InputError(
            f"label {values.astype(int).tolist()} could be a mask or indices: "
            "write a mask as true and false, or classes as text"
        )
    return True


def _check_fit(classes: Classes, item: Any, shape: tuple[int, ...]) -> None:
    if not _has_fixed_order(classes, item):
        raise InputError(
            "the label is a mask, or repeats a class, but the scores go by name: list each true "
            "class once, or declare `classes` in the order of the scores and the mask"
        )
    expected = _shape(item)
    score_axes = [length for length in expected if length != 1]
    mask_axes = [length for length in shape if length != 1]
    is_either_flat = len(score_axes) <= 1 or len(mask_axes) <= 1
    if np.prod(shape) != np.prod(expected) or not (is_either_flat or score_axes == mask_axes):
        raise InputError(
            f"the label is a mask of shape {shape}, and the scores have shape {expected}: "
            "give a mask with an entry for each score, or list each true class once"
        )


def _from_frame_row(classes: Classes, item: Any, label: FrameRow) -> list[int]:
    mask = _as_booleans(as_floats(list(label.values()), 1))
    if not isinstance(item, Mapping) and not classes.names and not all(map(is_integer, label)):
        _check_fit(classes, item, mask.shape)
        return np.flatnonzero(mask).tolist()
    named = {classes.position(item, name) for name in label} - {UNLISTED}
    if len(named) < np.prod(_shape(item)):
        raise InputError(
            f"the labels have the columns {shown(list(label))}: give one for each class, "
            "named as the scores' classes are"
        )
    true_names = [name for name, is_true in zip(label, mask, strict=True) if is_true]
    return _from_classes(classes, item, true_names)


def _from_classes(classes: Classes, item: Any, listed: list[Any]) -> list[int]:
    names = list(map(class_name, listed))
    numbers = list(filter(is_integer, names))
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"label {shown(listed)} repeats a class, and is no mask of 0 and 1, or of 0 and 255: "
            "list each true class once, or give a mask of true and false"
        )
    by_name = dict(zip(names, listed, strict=True))
    positions = [classes.position(item, label) for label in by_name.values()]
    return sorted(set(positions) - {UNLISTED}) + [UNLISTED] * positions.count(UNLISTED)
