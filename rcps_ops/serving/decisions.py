"""Sets, answers and intervals, from scores in the shapes that a serving layer has them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.inputs import shown, stack_rows
from rcps_ops.core.risks.intervals import IntervalMiscoverage
from rcps_ops.core.risks.selective import two_classes
from rcps_ops.errors import InvalidRowsError


class PredictionSet(frozenset[Any]):
    """Class names if the scores had names, and otherwise positions.

    At the safe end the set is every class, also those that top-k scores leave out. Then
    `everything` is true, and so is `in` for any class. Iteration gives only the listed ones.

    >>> "zebra" in PredictionSet(["cat", "dog"], everything=True)
    True
    """

    everything: bool

    def __new__(cls, members: Iterable[Any] = (), everything: bool = False) -> Self:
        self = super().__new__(cls, members)
        self.everything = everything
        return self

    def __contains__(self, member: object) -> bool:
        return self.everything or super().__contains__(member)

    def __repr__(self) -> str:
        return f"PredictionSet({set(self) or ()}, everything={self.everything})"


class Interval(NamedTuple):
    """Both ends belong to it. They are floats for one item, and arrays for a batch."""

    lower: Any
    upper: Any


def as_floats(scores: Any) -> Floats:
    # Left as float32, scores would have numpy round the threshold to float32 too.
    try:
        return np.asarray(scores, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InvalidRowsError({0: f"expected numbers, not {shown(scores)}"}) from None


def as_batch(scores: Any, is_batch: bool) -> tuple[Any, bool]:
    """The items, and whether the caller gave a batch of them."""
    if isinstance(scores, Mapping):
        return [scores], False
    if not isinstance(scores, list | tuple):
        scores = as_floats(scores)
        if not scores.ndim:
            return [float(scores)], False
        is_batch = is_batch or scores.ndim > 1
    elif scores and (isinstance(scores[0], Mapping) or np.ndim(scores[0])):
        is_batch = True
    return (scores, True) if is_batch else ([scores], False)


def stack(items: Any, rule: rules.Rule) -> tuple[Floats, Any]:
    """Rows of scores as calibration stacks them, and which cells are not padding."""
    if rule.decision == "answer" and not (isinstance(items, np.ndarray) and items.ndim > 1):
        items = [
            two_classes(float(item), logits=rule.takes_logits)
            if isinstance(item, int | float | np.number)
            else item
            for item in items
        ]
    return stack_rows(items)


def classes_at(item: Any, positions: Sequence[int]) -> list[Any]:
    if isinstance(item, Mapping):
        names = list(item)
        return [names[position] for position in positions]
    return list(positions)


@cache
def _interval_risk() -> IntervalMiscoverage:
    return IntervalMiscoverage(0.5, grid_size=20)  # only its checks of input are used


def interval(threshold: float, prediction: Any, scale: Any, lower: Any, upper: Any) -> Interval:
    if lower is not None and upper is not None:
        prediction, scale = rules.centre_and_scale(as_floats(lower), as_floats(upper))
    elif prediction is None or lower is not None or upper is not None:
        raise TypeError("an interval needs a prediction, or both lower and upper")
    centres, scales = np.broadcast_arrays(
        as_floats(prediction), as_floats(1.0 if scale is None else scale)
    )
    if centres.ndim > 1:
        raise TypeError("give one prediction or a flat batch of them, and the scales as scale=")
    _interval_risk().read(np.column_stack([centres, scales]))
    ends = rules.interval(centres, scales, threshold)
    return Interval(*(ends if centres.ndim else map(float, ends)))
