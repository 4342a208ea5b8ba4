"""Sets, answers and intervals, from scores in the shapes that a serving layer has them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops._util.containers import as_items, as_plain, as_value, column_names, is_frame
from rcps_ops.core.inputs import values as inputs
from rcps_ops.core.inputs.class_scores import by_class, is_prediction, is_prediction_list
from rcps_ops.core.inputs.classes import find_name
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.intervals import IntervalMiscoverage, as_predictions
from rcps_ops.errors import ArgumentTypeError, InputError, InvalidRowsError


class PredictionSet(frozenset[Any]):
    """The classes that a threshold keeps: names if the scores had names, and otherwise positions.

    At the safe end the set is every class, also those that top-k scores leave out. Then
    `everything` is true, and so is `in` for any class. Iteration gives only the listed ones.

    Args:
        members: The classes that are in the set, among those that had a score.
        everything: Whether every other class is in the set too.

    Examples:
        >>> "zebra" in PredictionSet(["cat", "dog"])
        False
        >>> "zebra" in PredictionSet(["cat", "dog"], everything=True)
        True
    """

    __slots__ = ("everything",)
    everything: bool

    def __new__(cls, members: Iterable[Any] = (), everything: bool = False) -> Self:
        """Make the set in `__new__`, as a frozenset cannot be filled afterwards."""
        self = frozenset.__new__(cls, members)
        self.everything = everything
        return self

    def __contains__(self, member: object) -> bool:
        # A tensor hashes by identity, so it would be in no set.
        return self.everything or super().__contains__(as_value(member))

    def __repr__(self) -> str:
        return f"PredictionSet({set(self) or ()}, everything={self.everything})"


class Interval(NamedTuple):
    """A prediction interval, which includes both of its ends.

    Attributes:
        lower: The lower end: a float for one event, and an array for a batch.
        upper: The upper end, in the same form.

    Examples:
        >>> lower, upper = Interval(9.0, 11.0)
        >>> lower <= 11 <= upper
        True
    """

    lower: Any
    upper: Any


def as_floats(scores: Any) -> Floats:
    """Read scores from any supported container as 64-bit floats."""
    # Left as float32, scores would have numpy round the threshold to float32 too.
    values = inputs.as_floats(as_value(scores))
    if values is None:
        values = inputs.as_floats(as_plain(scores))
    if values is None:
        raise InvalidRowsError({0: f"expected numbers, not {inputs.shown(scores)}"})
    return values


def as_batch(scores: Any, is_batch: bool) -> tuple[Items, bool]:
    """The items as the caller named their classes, and whether the caller gave a batch."""
    if is_frame(scores):
        rows = as_items(scores)
        names = column_names(scores)
        if names is None or len(names) == 1:
            return rows, True
        inputs.distinct_names(names)
        named = [dict(zip(names, row, strict=True)) for row in as_plain(rows)]
        return [by_class(row) if is_prediction(row) else row for row in named], True
    scores = as_value(scores)
    if not is_batch and is_prediction_list(scores):
        return [by_class(scores)], False
    if isinstance(scores, str | bytes | Mapping) or not isinstance(scores, Iterable):
        return [by_class(scores)], False
    items = inputs.as_rows(scores)
    if not isinstance(items, np.ndarray):
        items = list(map(by_class, items))
    has_rows = isinstance(items, np.ndarray) and items.ndim > 1
    if (
        is_batch
        or has_rows
        or (len(items) and isinstance(items[0], Mapping | list | tuple | np.ndarray))
    ):
        return items, True
    return [items], False


def find_positive(
    items: Items, columns: list[Any] | None, positive: int | str | None
) -> tuple[int, tuple[str, str] | None]:
    """The positive class's place in a pair of scores, and (negative, positive) for named ones."""
    keys = [] if isinstance(items, np.ndarray) else _keys_of(items)
    rows = items[:1] if isinstance(items, np.ndarray) else items
    if not keys and not any(np.size(item) == 2 for item in rows):
        return 1, None
    classes = keys or columns or [0, 1]
    names = inputs.distinct_names(classes)
    found = find_name(inputs.class_name(positive), names)
    if found is None:
        raise InputError(
            f"say which of the columns {' and '.join(names)} is the positive class, "
            f"as in positive={classes[-1]!r}"
        )
    negative = next((name for name in names if name != names[found]), "")
    pair = (negative, names[found]) if keys else None
    return found, pair


def _keys_of(items: Items) -> list[Any]:
    return list({key: None for item in items if isinstance(item, Mapping) for key in item})


def classes_at(item: Any, positions: Sequence[int]) -> list[Any]:
    """Give the classes at these positions, by name if the item has names."""
    if isinstance(item, Mapping):
        names = list(item)
        return [names[position] for position in positions]
    return list(positions)


@cache
def _interval_risk() -> IntervalMiscoverage:
    return IntervalMiscoverage(0.5, grid_size=20)  # Only its checks of input are used.


def _as_column(values: Any) -> Floats:
    floats = as_floats(values)
    if floats.ndim > 1 and floats.shape[1:] != (1,):
        raise ArgumentTypeError(
            "give one prediction or a flat batch of them, and the scales as scale="
        )
    return floats[:, 0] if floats.ndim > 1 else floats


def _side_by_side(first: Any, second: Any) -> tuple[Floats, ...]:
    columns = _as_column(first), _as_column(second)
    try:
        return np.broadcast_arrays(*columns)
    except ValueError:
        lengths = " and ".join(str(len(column)) for column in columns)
        raise InputError(f"the arguments have {lengths} entries: give one for each event") from None


def interval(threshold: float, prediction: Any, scale: Any, lower: Any, upper: Any) -> Interval:
    """Give the interval of a prediction and its scale, or of two quantiles."""
    if lower is not None and upper is not None:
        centres, scales = rules.centre_and_scale(*_side_by_side(lower, upper))
    elif prediction is None or lower is not None or upper is not None:
        raise ArgumentTypeError("an interval needs a prediction, or both lower and upper")
    elif scale is None and column_names(prediction):
        centres, scales = _interval_risk().read(as_predictions(prediction)).T
    else:
        centres, scales = _side_by_side(prediction, 1.0 if scale is None else scale)
    _interval_risk().read(np.column_stack([centres, scales]))
    ends = rules.interval(centres, scales, threshold)
    return Interval(*(ends if centres.ndim else map(float, ends)))
