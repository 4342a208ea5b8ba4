"""Convert, check and stack the scores that models give."""

import re
from collections import Counter
from collections.abc import Callable, Container, Mapping, Set
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Items
from rcps_ops._util.containers import as_items, as_plain, as_value, column_names
from rcps_ops.core.inputs.class_scores import by_class, is_prediction
from rcps_ops.errors import ArgumentTypeError, InputError, InvalidRowsError

LARGEST_INPUT = 1e90
ROUNDING_TOLERANCE = 1.1e-4
"""A probability this near to [0, 1] is clipped. It is 1e-4, with room for single precision."""
SUM_TOLERANCE = 0.02
"""Two probabilities in bfloat16, or with two decimals, sum to 1 within this."""

_YES_NO = {1: 1.0, 0: 0.0, "1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0}
_YES_NO |= {"1.0": 1.0, "0.0": 0.0}
_NUMBER_TYPES = frozenset({bool, int, float})
_OTHER_SPELLING = re.compile(r"(-?[0-9]+)\.0+|(True|False)")


class FrameRow(dict[str, Any]):
    """A row of a frame, by column name. Unlike a JSON object's, its order has a meaning."""


def shown(value: Any) -> str:
    text = repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def class_name(value: Any) -> str:
    """A class as text, so that 2, 2.0 and "2" are one class."""
    value = as_value(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, str):
        return str.__str__(value)  # For a member of a text enumeration, this is its value.
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def standard_spelling(name: str) -> str:
    """The same for "2.0" and "2", and for "True" and "true", which `str` makes of one class."""
    match = _OTHER_SPELLING.fullmatch(name)
    return (match[1] or match[2].lower()) if match else name


def find_word(label: Any, words: Container[str]) -> str | None:
    """The one of `words` that a label spells, if it is a single value."""
    if not isinstance(as_value(label), str | bytes | int | float):
        return None
    name = class_name(label)
    return next((word for word in (name, standard_spelling(name)) if word in words), None)


def map_labels(read: Callable[[Any], Any], labels: Items) -> list[Any]:
    """Apply `read` to every label. If all are plain values, it runs once for each distinct one."""
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "biufU":
        labels = labels.tolist()
    number_types = set(map(type, labels)) - {str, type(None)}
    # True, 1 and 1.0 are one key of a dict, but they can name different classes.
    if len(number_types) > 1 or not number_types <= _NUMBER_TYPES:
        return list(map(read, labels))
    results = {label: read(label) for label in set(labels)}
    return list(map(results.__getitem__, labels))


def distinct_names(keys: Any) -> list[str]:
    names = list(map(class_name, keys))
    if len(set(names)) < len(names):
        raise InputError(f"the class {Counter(names).most_common(1)[0][0]!r} is named twice")
    return names


def as_rows(values: Any) -> Items:
    """A batch of scores or labels. A frame with named columns gives a `FrameRow` for each row."""
    if isinstance(values, Set):
        raise ArgumentTypeError("a set has no order: give scores and labels as a list")
    items = as_items(values)
    columns = column_names(values)
    if columns is None:
        return items
    names = distinct_names(columns)
    rows = items.tolist() if isinstance(items, np.ndarray) else items
    return [FrameRow(zip(names, row, strict=True)) for row in rows]


def as_scores(scores: Any, *, has_classes: bool = True) -> Items:
    """A batch as one float array, or else as a list of floats, float arrays and dicts.

    A row that holds no numbers is left as it is, so that `Risk.read` can name it. With
    `has_classes`, the forms that `by_class` knows become dicts.
    """
    items = as_rows(scores)
    dense = as_floats(items)
    if dense is not None:
        return dense
    converted = []
    for row, item in enumerate(items):
        try:
            # `by_class` drops null scores. A frame's empty cell may come from a failed
            # computation, so a row of cells is left alone, and is refused later.
            is_cells = isinstance(item, FrameRow) and not is_prediction(item)
            if has_classes and not is_cells:
                item = by_class(item)
            converted.append(_as_item(item))
        except InputError as error:
            raise InvalidRowsError({row: str(error)}) from None
    return converted


def _as_item(item: Any) -> Any:
    if isinstance(item, Mapping):
        if set(map(type, item)) <= {str} and set(map(type, item.values())) <= {float}:
            return item
        values = as_floats(as_plain(list(item.values())), 1)
        if values is None:
            return item
        return dict(zip(distinct_names(item), values.tolist(), strict=True))
    values = as_floats(item)
    if values is None:
        values = as_floats(as_plain(item))
    if values is None:
        return item
    return values if values.ndim else float(values)


def as_floats(values: Any, dimensions: int | None = None) -> Floats | None:
    """None unless the values are numbers, or numbers as text, with that many dimensions."""
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "cmM":
        return None
    try:
        floats = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError):  # torch raises the last.
        return None
    return floats if dimensions in (None, floats.ndim) else None


def only_value(item: Any) -> Any:
    """The value of a row that has one cell, as in a column of shape (n, 1). Otherwise the row."""
    if isinstance(item, FrameRow) and len(item) == 1:
        return next(iter(item.values()))
    if isinstance(item, np.ndarray) and item.size == 1:
        return item.item()
    return as_value(item[0]) if isinstance(item, list | tuple) and len(item) == 1 else item


def sum_to_one(pairs: Floats) -> Bools:
    """Whether each pair along the last axis could be the two classes of `predict_proba`."""
    return np.asarray(abs(pairs[..., 0] + pairs[..., 1] - 1) <= SUM_TOLERANCE)


def _grids(items: Items) -> dict[int, Floats]:
    """By row, the items that have more than one axis of scores, as images do."""
    if isinstance(items, np.ndarray) and items.ndim < 3:
        return {}
    arrays = {row: item for row, item in enumerate(items) if isinstance(item, np.ndarray)}
    return {row: item for row, item in arrays.items() if item.squeeze().ndim > 1}


def check_one_axis(items: Items) -> Items:
    """For risks with one true class, refuse scores that also run over tokens or pixels."""
    reasons = {
        row: f"these scores have shape {item.shape}: give one score for each class, "
        "and make each token or pixel an event of its own"
        for row, item in _grids(items).items()
    }
    if reasons:
        raise InvalidRowsError(reasons)
    return items


def check_not_pairs(items: Items, *, logits: bool) -> Items:
    """Refuse a multi-output `predict_proba`, which would pass for images two pixels wide."""
    grids = _grids(items)
    if grids and all(
        item.shape[-1] == 2 and (item.size > 4 if logits else sum_to_one(item).all())
        for item in grids.values()
    ):
        reason = (
            "there are two scores for each class, but one is needed: pass scores[..., 1] or, for "
            "the list from a multi-output predict_proba, np.stack(scores, axis=1)[..., 1]"
        )
        raise InvalidRowsError(dict.fromkeys(grids, reason))
    return items


def stack_numbers(items: Items) -> Floats:
    values = as_floats(items, 1)
    if values is None:
        reasons = {
            row: f"expected one number, not {shown(item)}"
            for row, item in enumerate(items)
            if as_floats(item, 0) is None
        }
        raise InvalidRowsError(reasons or {0: f"expected numbers, not {shown(items)}"})
    return values


def stack_rows(items: Items) -> tuple[Floats, Bools | None]:
    """The rows of scores, padded with -inf, and a mask of the real cells if padding is needed."""
    if isinstance(items, np.ndarray) and items.ndim > 2 and len(items):
        items = items.reshape(len(items), -1)
    dense = as_floats(items, 2)
    if dense is not None and dense.shape[1]:
        return dense, None
    rows = []
    reasons = {}
    for row, item in enumerate(items):
        if isinstance(item, np.ndarray) and item.ndim > 1:
            item = item.ravel()
        values = as_floats(list(item.values()) if isinstance(item, Mapping) else item, 1)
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


def check_range(values: Floats, *, bounded: bool, real: Bools | None = None) -> Floats:
    """Refuse NaN and infinities and, when `bounded`, anything outside [0, 1].

    A probability within `ROUNDING_TOLERANCE` of that range is clipped, so use the result.
    """
    low, high = (0.0, 1.0) if bounded else (-LARGEST_INPUT, LARGEST_INPUT)
    if real is None and (not values.size or (values.min() >= low and values.max() <= high)):
        return values
    bad = ~((values >= low - ROUNDING_TOLERANCE) & (values <= high + ROUNDING_TOLERANCE))
    reasons: dict[int, str] = {}
    for index in zip(*np.nonzero(bad if real is None else bad & real), strict=True):
        value = values[index]
        if not np.isfinite(value):
            reason = f"{value} is not a finite number"
        elif bounded:
            reason = (
                f"score {value} is outside [0, 1]; if scores are logits, declare logits, "
                "and for a binary or multi-label model on another scale, set score_range"
            )
        else:
            reason = f"{value} is beyond ±{LARGEST_INPUT}"
        reasons.setdefault(int(index[0]), reason)
    if reasons:
        raise InvalidRowsError(reasons)
    clipped = np.clip(values, low, high)
    return clipped if real is None else np.where(real, clipped, values)


def yes_no(label: Any) -> float | None:
    """1 or 0 for the ordinary spellings of yes and no, and None for anything else."""
    try:
        return _YES_NO.get(label.strip().lower() if isinstance(label, str) else label)
    except TypeError:
        return None


def unusable_weights(weights: Floats, name: str = "weight") -> dict[int, str]:
    """The rows whose weight cannot be used, each with the reason."""
    is_usable = (weights >= 0) & (weights <= LARGEST_INPUT)
    reason = f"the {name} is missing, negative or no finite number: give one from 0 up"
    return dict.fromkeys(np.flatnonzero(~is_usable).tolist(), reason)


def read_yes_no(label: Any) -> float:
    meaning = yes_no(label)
    if meaning is None:
        hint = ": for labels that are names, set `classes` and `positive`"
        raise InputError(f"label {shown(label)} is not 0, 1, true or false{hint}")
    return meaning
