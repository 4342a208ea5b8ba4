"""Scores by class, in the forms in which model libraries return them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.containers import as_value
from rcps_ops.errors import InputError


def is_prediction(item: Any) -> bool:
    """Whether this is one class with its score, such as {"label": "cat", "score": 0.9}."""
    return (
        isinstance(item, Mapping)
        and "score" in item
        and isinstance(as_value(item.get("label")), str | int)
    )


def is_prediction_list(item: Any) -> bool:
    """Whether this lists one event's classes, each with its score."""
    # pandas reads such a list from Parquet as an array of objects.
    is_list = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return is_list and len(item) > 0 and is_prediction(item[0])


def by_class(item: Any) -> Any:
    """One event's scores as a dict by class, if they name their classes. Otherwise the item.

    A class whose score is null is left out, like one beyond the top k.

    >>> by_class([{"label": "cat", "score": 0.9}, {"label": "dog", "score": None}])
    {'cat': 0.9}
    >>> by_class({"sequence": "Miaow", "labels": ["cat", "dog"], "scores": [0.9, 0.1]})
    {'cat': 0.9, 'dog': 0.1}
    """
    if is_prediction(item):
        item = [item]
    if is_prediction_list(item):
        if not all(map(is_prediction, item)):
            raise InputError('each entry of this list needs a "label" and a "score"')
        item = _paired([each["label"] for each in item], [each["score"] for each in item])
    elif not isinstance(item, Mapping):
        return item
    elif all(isinstance(item.get(key), list) for key in ("labels", "scores")):
        item = _paired(item["labels"], item["scores"])
    if any(score is None for score in item.values()):
        return {name: score for name, score in item.items() if score is not None}
    return item


def _paired(labels: list[Any], scores: list[Any]) -> dict[Any, Any]:
    paired = dict(zip(map(as_value, labels), scores, strict=False))
    if not len(paired) == len(labels) == len(scores):
        raise InputError("an event's scores must name each class once, with one score")
    return paired
