"""Read the fields of events and labels from the values that a record decodes to.

Each field has one reader, which takes the field's ordinary spellings. A value that it cannot take
becomes `Unusable`. That refuses an event only if its model uses the field.
"""

import json
import math
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, repeat
from typing import Any

import msgspec

from rcps_ops.core.inputs.class_scores import by_class, is_prediction_list
from rcps_ops.errors import InputError
from rcps_ops.messages import LONGEST_NAME, LONGEST_SEGMENT

_DECIMAL = re.compile(r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_BASE64 = re.compile(
    r"(?=.*[A-Z0-9+/=])([\w+/]{4}){0,5}([\w+/]{2}==|[\w+/]{3}=|[\w+/]{4})", re.ASCII
)
_SURROGATE = re.compile("[\ud800-\udfff]")
_EXACT_FLOATS = 2**53
_NULL = type(None)


@dataclass(frozen=True, slots=True)
class Unusable:
    """Stands in for a value that cannot be read."""

    reason: str


class _FieldError(Exception):
    def __init__(self, problem: str, path: str = "") -> None:
        self.problem = problem
        self.path = path


def _without_surrogates(value: Any) -> Any:
    """Text that was cut in the middle of an emoji gets the replacement character there."""
    try:
        msgspec.json.encode(value)
    except UnicodeEncodeError:
        return json.loads(_SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False)))
    return value


def _name(value: Any) -> str:
    if value is None:
        raise _FieldError("Field required")
    if type(value) is not str:
        raise _FieldError("Input should be a valid string")
    if not 0 < len(value) <= LONGEST_NAME:
        raise _FieldError(f"String should have from 1 to {LONGEST_NAME} characters")
    if _SURROGATE.search(value):  # Replacing it could make two ids the same.
        raise _FieldError("String has half a surrogate pair: cut text between characters")
    return value


def _id(value: Any) -> str | int:
    if type(value) is float:
        if not (value.is_integer() and abs(value) < _EXACT_FLOATS):
            raise _FieldError(f"{value} is a fraction or may have been rounded: send it as text")
        return int(value)
    if type(value) is int:
        return value if abs(value) < 2**63 else _name(str(value))
    return _name(value)


def _version(value: Any) -> str | int:
    if type(value) is float:  # 1.0 may stand for "1" or "1.0", and 1.1 for "1.10".
        raise _FieldError(f'{value} can be spelled in several ways: send text, such as "{value}"')
    return _id(value)


def _number(value: Any) -> float:
    if type(value) is str and _DECIMAL.fullmatch(value):
        value = float(value)
    if type(value) in (int, float):
        if not abs(value) <= sys.float_info.max:
            raise _FieldError("Input should be a finite number")
        return float(value)
    problem = "Input should be a valid number"
    text = value.get("value") if type(value) is dict and "scale" in value else value
    if type(text) is str and _BASE64.fullmatch(text):
        problem += (
            f", not {text!r}. If that is a Kafka Connect decimal in base64, set the converter's "
            "decimal.format=NUMERIC or Debezium's decimal.handling.mode=double"
        )
    raise _FieldError(problem)


def _single_number(value: Any) -> float:
    while type(value) is list and len(value) == 1:
        value = value[0]
    if type(value) is list:
        raise _FieldError(
            f"Input should be a valid number, not a list of {len(value)}. In a mapping, "
            "[1] picks the second of two classes, and [*] makes an event of each row"
        )
    return _number(value)


def _each(read: Callable[[Any], Any], items: Any) -> list[Any]:
    results = []
    for index, item in items:
        try:
            results.append(read(item))
        except _FieldError as error:
            raise _FieldError(error.problem, f"[{index!s:.60}]{error.path}") from None
    return results


def _numbers(value: Any) -> list[float]:
    if type(value) is not list:
        raise _FieldError("Input should be a valid list")
    return value if _are_finite(value) else _each(_number, enumerate(value))


def _numbers_by_name(value: Any) -> dict[str, float]:
    if type(value) is not dict:
        raise _FieldError("Input should be a valid object")
    given = {name: each for name, each in _without_surrogates(value).items() if each is not None}
    return dict(zip(given, _each(_number, given.items()), strict=True))


def scores_by_class(value: Any) -> dict[str, Any] | Unusable | None:
    """What a list of {"label", "score"} or an object says of each class. None for other values."""
    while type(value) is list and len(value) == 1 and type(value[0]) is list:  # a batch of one
        value = value[0]
    if type(value) is dict:
        # The fast decoder takes an object of numbers as it is, and all paths must agree.
        if set(map(type, value.values())) <= {int, float, _NULL}:
            return value
    elif not is_prediction_list(value):
        return None
    try:
        return {str(name): score for name, score in by_class(value).items()}
    except InputError as error:
        return Unusable(str(error))
    except TypeError:
        return Unusable("each class needs text or a whole number as its name")


def _score(value: Any) -> float | list[Any] | dict[str, float]:
    if type(value) is list and scores_by_class(value) is not None:
        return _scores(value)
    return _single_number(value)


def _array(value: Any) -> list[Any]:
    if not (type(value) is list and value and type(value[0]) is list):
        return _numbers(value)
    rows = _each(_array, enumerate(value))
    if len(set(map(shape_of, rows))) > 1:
        raise _FieldError("the nested lists should all have the same length")
    return rows


def shape_of(array: Any) -> tuple[int, ...]:
    """The lengths of nested lists, going by the first of each."""
    if type(array) is not list:
        return ()
    return (len(array), *shape_of(array[0])) if array else (0,)


def _scores(value: Any) -> list[Any] | dict[str, float]:
    named = scores_by_class(value)
    if isinstance(named, Unusable):
        raise _FieldError(named.reason)
    if named is not None:
        return _numbers_by_name(named)
    array = _array(value)
    while len(array) == 1 and type(array[0]) is list:  # a batch of one
        array = array[0]
    return array


def segment_of(value: Any) -> str | None:
    """A segment as text, or None if it cannot be used."""
    if value is None:
        return None
    try:
        text = str(_id(value))
    except _FieldError:
        return None
    return text if len(text) <= LONGEST_SEGMENT else None


def weight_of(value: Any) -> float | Unusable:
    """An event's weight, for a model that needs one."""
    if type(value) is Unusable:
        return value
    if value is None:
        return Unusable("weight: the model has max_weight, so each event needs a weight")
    try:
        weight = _single_number(value)
    except _FieldError as error:
        return Unusable(f"weight: {error.problem}")
    return weight if weight >= 0 else Unusable("weight: Input should not be negative")


def _unchecked(value: Any) -> Any:
    return value


_READERS: dict[str, Callable[[Any], Any]] = {
    "model": _name,
    "event_id": _id,
    "model_version": _version,
    "score": _score,
    "scores": _scores,
    "features": _numbers,
    "served_thresholds": _numbers_by_name,
    "segment": segment_of,
    "weight": _unchecked,
    "reviewed": _unchecked,
    "payload": _without_surrogates,
    "label": _without_surrogates,
}
"""Every other field is a single number."""

_REQUIRED = ("model", "event_id")


def read_field(name: str, value: Any) -> Any:
    """The field's value in its clean form, or `Unusable`."""
    if type(value) is Unusable:
        return Unusable(f"{name}: {value.reason}")
    if value is None and name not in _REQUIRED:
        return None
    try:
        read: Callable[[Any], Any] = _READERS.get(name, _single_number)
        return read(value)
    except _FieldError as error:
        return Unusable(f"{name}{_SURROGATE.sub('?', error.path)}: {error.problem}")


def _are_finite(values: list[Any]) -> bool:
    return set(map(type, values)) <= {float} and math.isfinite(sum(values))


def _is_clean(name: str, column: list[Any]) -> bool:
    """A quick test that `read_field` would change nothing in a column."""
    kinds = set(map(type, column))
    read = _READERS.get(name)
    if kinds == {_NULL}:
        return name not in _REQUIRED
    if read in (None, _score):
        return kinds == {float} and math.isfinite(sum(column))
    if read in (_scores, _numbers):
        return kinds == {list} and _are_finite(list(chain.from_iterable(column)))
    if read in (_without_surrogates, _unchecked):
        return Unusable not in kinds and read(column) is column
    if kinds == {str} and read in (_name, _id, _version, segment_of):
        is_short = max(map(len, column)) <= LONGEST_SEGMENT
        return is_short and all(column) and "".join(column).isascii()
    return kinds == {int} and read in (_id, _version) and max(map(abs, column)) < 2**63


def read_column(name: str, column: list[Any]) -> list[Any]:
    """As `read_field` for each value. A column that is clean is returned itself."""
    if _is_clean(name, column):
        return column
    if set(map(type, column)) <= {str, _NULL}:  # Text often repeats, as a verdict does.
        return list(map({text: read_field(name, text) for text in set(column)}.get, column))
    return list(map(read_field, repeat(name), column))


def map_distinct(function: Callable[[Any], Any], values: list[Any]) -> list[Any]:
    """As `map`, but with one call for each object, however often the list holds it."""
    distinct = dict(zip(map(id, values), values, strict=True))
    results = {identity: function(value) for identity, value in distinct.items()}
    return [results[id(value)] for value in values]


def read_shared_column(name: str, column: list[Any]) -> list[Any]:
    """As `read_column`, but a large value that many rows share is never copied for each."""
    if name != "payload" and set(map(type, column)).isdisjoint((list, dict, Unusable)):
        return read_column(name, column)
    return map_distinct(partial(read_field, name), column)


def first_fault(values: list[Any]) -> str | None:
    """The reason of the first value that is `Unusable`."""
    for value in values:
        if type(value) is Unusable:
            return value.reason
    return None
