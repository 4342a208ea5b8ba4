"""A binary model's one score for each event, from one column or from those of both classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.inputs.class_scores import is_prediction, is_prediction_list
from rcps_ops.core.inputs.classes import find_name
from rcps_ops.core.inputs.values import FrameRow, as_floats, shown, sum_to_one, yes_no
from rcps_ops.errors import InputError, InvalidRowsError

_NOT_A_PAIR = (
    "these two scores do not sum to 1, so they are not the probabilities of two classes: "
    "give only the positive class's score or, if they are logits, declare logits"
)
TOP_CLASS_ONLY = (
    "this is the predicted class with the confidence in it, which is not the positive class's "
    "score: give the scores of both classes, as a pipeline does with top_k=None"
)


def refuse_top_class(rows: Items) -> Items:
    """Refuse rows such as {"label": "ok", "score": 0.9}, where a high score can mean either."""
    if isinstance(rows, np.ndarray) or set(map(type, rows)) <= {float}:
        return rows
    refused = [row for row, item in enumerate(rows) if _is_top_class(item)]
    if refused:
        raise InvalidRowsError(dict.fromkeys(refused, TOP_CLASS_ONLY))
    return rows


def _is_top_class(item: Any) -> bool:
    return is_prediction(item) or (is_prediction_list(item) and len(item) == 1)


def only_scores(items: Items) -> Items:
    """Refuse pairs, which can be combined only as the probabilities or logits of two classes."""
    sizes = (len(item) if isinstance(item, Mapping) else np.size(item) for item in items)
    pairs = [row for row, size in enumerate(sizes) if size == 2]
    if pairs:
        reason = "with score_range or lower_is_positive, give one score for each event, not two"
        raise InvalidRowsError(dict.fromkeys(pairs, reason))
    return items


def positive_scores(
    items: Items, column: int, names: tuple[str, str] | None, *, logits: bool
) -> Floats:
    """The positive class's score for each of the items that `as_scores` gives.

    `column` is its position in a pair without names, and `names` is (negative, positive).
    """
    if isinstance(items, np.ndarray) and items.shape[1:] in ((), (1,), (2,)):
        if items.shape[1:] != (2,):
            return items.reshape(-1)
        pairs = items if column else items[:, ::-1]
        is_pair = np.ones(len(items), np.bool_)
    else:
        rows = []
        reasons = {}
        for row, item in enumerate(items):
            try:
                rows.append(_negative_and_positive(item, column, names))
            except InputError as error:
                reasons[row] = str(error)
        if reasons:
            raise InvalidRowsError(reasons)
        is_pair = np.array([len(values) == 2 for values in rows], np.bool_)
        # A lone score becomes the pair (0, score), which gives that score back below.
        pairs = np.array([[0.0, *values][-2:] for values in rows]).reshape(-1, 2)
    if logits:
        # The softmax of two logits is the sigmoid of their difference.
        with np.errstate(invalid="ignore"):
            return pairs[:, 1] - pairs[:, 0]
    wrong = np.flatnonzero(is_pair & ~sum_to_one(pairs)).tolist()
    if wrong:
        raise InvalidRowsError(dict.fromkeys(wrong, _NOT_A_PAIR))
    return pairs[:, 1]


def _negative_and_positive(item: Any, column: int, names: tuple[str, str] | None) -> list[float]:
    """The two scores in that order, or only the positive class's if the item has one score."""
    is_named = isinstance(item, Mapping)
    values = as_floats(list(item.values()) if is_named else item)
    if values is None or values.size not in (1, 2):
        raise InputError(f"expected one number, or one for each of two classes, not {shown(item)}")
    if is_named:
        column = _positive_key(item, names)
    scores: list[float] = values.ravel().tolist()
    return scores if column else scores[::-1]


def _positive_key(item: Mapping[str, Any], names: tuple[str, str] | None) -> int:
    keys = list(item)
    roles = [find_name(key, list(names)) if names else yes_no(key) for key in keys]
    if roles in ([1], [0, 1], [1, 0]):
        return roles.index(1)
    if roles == [None] and isinstance(item, FrameRow):
        return 0  # A frame's only column has a name such as "score".
    raise InputError(
        f"it is unclear which of {shown(keys)} is the positive class: give only the positive "
        "class's score, or name the classes with `classes` and `positive`"
    )
