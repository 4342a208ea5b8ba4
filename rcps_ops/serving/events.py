"""Make an event from the values that a model gives."""

from collections.abc import Callable, Mapping
from typing import Any
from uuid import UUID

import numpy as np
from pydantic import ValidationError
from pydantic_core import from_json

from rcps_ops._util.containers import as_plain, as_value
from rcps_ops.core.inputs.class_scores import by_class, is_prediction_list
from rcps_ops.core.inputs.values import check_not_pairs, yes_no
from rcps_ops.errors import ArgumentTypeError, InputError
from rcps_ops.io.serialization.documents import as_json
from rcps_ops.messages import ScoredEvent
from rcps_ops.messages.fields import Unusable, read_field, weight_of


def _number(value: Any) -> float:
    value = as_plain(value)
    # A model that is called on one item often gives an array of one.
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, list):
        raise TypeError(f"it holds {len(value)} numbers. Give one, such as the positive class's")
    return float(value)


def _weight(value: Any) -> float:
    weight = weight_of(_number(value))
    if isinstance(weight, Unusable):
        raise ValueError("a weight is a finite number from 0 up")
    return weight


def _reviewed(value: Any) -> bool | None:
    value = _scalar(value)
    if value is None or value != value:  # pandas writes a missing value as NaN.
        return None
    meaning = yes_no(value)
    if meaning is None:
        raise ValueError("give True or False")
    return True if meaning else None


def _named_numbers(values: Mapping[Any, Any]) -> dict[str, float]:
    return {str(as_plain(name)): _number(value) for name, value in values.items()}


def _numbers(values: Any) -> Any:
    return np.asarray(as_value(values), np.float64).ravel().tolist()


def _scores(values: Any) -> Any:
    # A large array would only be turned into lists and back.
    plain = values if isinstance(values, np.ndarray) else as_plain(values)
    is_batch_of_one = type(plain) is list and len(plain) == 1 and is_prediction_list(plain[0])
    plain = by_class(plain[0] if is_batch_of_one else plain)
    if isinstance(plain, Mapping):
        return _named_numbers(plain)
    # Flattening would hide that there are two scores for each class, or several events.
    array = np.asarray(plain, np.float64)
    if array.ndim < 2 or not ((array > 0) & (array < 1)).any():
        return _numbers(array)  # An image of only 0 and 1 may have rows that sum to 1.
    check_not_pairs([array], logits=False)
    rows = array.squeeze()
    if rows.ndim == 2 and np.allclose(rows.sum(axis=1), 1, atol=1e-3):
        raise ValueError(
            f"each of its {len(rows)} rows sums to 1, as in a batch. Publish each row as an "
            "event or, if they are one event's scores, pass scores.ravel()"
        )
    return _numbers(array)


def _id(value: Any) -> Any:
    value = _scalar(value)
    if type(value) is not float:
        return value
    whole = read_field("event_id", value)
    return whole if type(whole) is int else value


def _scalar(value: Any) -> Any:
    """A plain value, also from an array of one. A UUID becomes text."""
    value = str(value) if isinstance(value, UUID) else as_plain(value)
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _segment(value: Any) -> Any:
    value = _id(value)
    return None if value != value else value  # pandas writes a missing segment as NaN.


def _payload(value: Any) -> Any:
    # A row of a pandas frame is a Series, and its values mean little without their names.
    if hasattr(type(value), "iloc") and value.ndim == 1 and value.index.inferred_type == "string":
        value = value.to_dict()
    return from_json(as_json(as_plain(value)))


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "model": as_plain,
    "event_id": _id,
    "model_version": _scalar,
    "segment": _segment,
    **dict.fromkeys(("score", "prediction", "scale", "lower", "upper"), _number),
    "scores": _scores,
    "features": _numbers,
    "payload": _payload,
    "served_threshold": _number,
    "served_thresholds": _named_numbers,
    "weight": _weight,
    "reviewed": _reviewed,
}


def make_event(**values: Any) -> ScoredEvent:
    """The event with these fields. None stands for a field that is left out."""
    fields = {name: value for name, value in values.items() if value is not None}
    has_quantiles = "lower" in fields and "upper" in fields
    if not has_quantiles and fields.keys().isdisjoint(("score", "scores", "prediction")):
        raise ArgumentTypeError("an event needs score, scores, prediction, or lower and upper")
    for name, value in fields.items():
        try:
            fields[name] = _CONVERTERS[name](value)
        except (TypeError, ValueError, OverflowError) as error:
            kind = ArgumentTypeError if isinstance(error, TypeError) else InputError
            raise kind(f"{name}: cannot use this {type(value).__name__}: {error}") from None
    try:
        return ScoredEvent(**fields)
    except ValidationError as error:
        problems = error.errors()
        # A union reports each of its branches, and the deepest is the one that the value took.
        problem = max(problems, key=lambda each: len(each["loc"]))
        raise InputError(f"{problem['loc'][0]}: {problem['msg']}") from None
