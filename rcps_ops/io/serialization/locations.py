"""Look up locations, such as `value.result.score`, in many records at once."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate, repeat
from operator import contains, itemgetter, mul
from typing import Any

from confluent_kafka import Message

from rcps_ops.config.formats import EACH_ROW
from rcps_ops.config.sections import Limits
from rcps_ops.core.inputs.two_columns import TOP_CLASS_ONLY
from rcps_ops.io.serialization.documents import (
    TENSOR_FIELDS,
    ColumnarDocuments,
    Documents,
    parse_if_json,
)
from rcps_ops.io.serialization.headers import headers_of
from rcps_ops.messages import ScoredEvent
from rcps_ops.messages.decoding import MAX_NESTING
from rcps_ops.messages.fields import Unusable, scores_by_class, shape_of

_LENGTH = re.compile(r"-?[0-9]{1,30}(\.0)?")
# A shape such as [n, 1, 1, 1, 1, 1] asks for many lists with few bytes.
_MOST_LISTS_PER_VALUE = 4
_MOST_LISTS = 2_000_000

Steps = tuple[str, ...]
KeyReader = Callable[[Sequence[Message]], dict[int, Any]]
"""Gives the documents of the keys that have Schema Registry's framing, by the record's index."""


class Missing:
    """The type of `MISSING`, which differs from a null that is there."""


MISSING = Missing()


class Rows(list[Any]):
    """What a location with `[*]` finds in one record: a value for each row."""


class Tensor(list[Any]):
    """The values of a tensor that a model server logged. Its first dimension is the batch."""

    def __init__(self, data: list[Any], shape: list[int]) -> None:
        super().__init__(data)
        self.shape = shape

    def nested(self) -> list[Any]:
        items = list(self)
        if len(shape_of(items)) > 1:  # The data is nested already.
            return items
        for length in reversed(self.shape[1:]):
            items = [items[start : start + length] for start in range(0, len(items), length)]
        return items

    def read_as_one(self) -> Unusable:
        return Unusable(
            f"the record is a batch of {self.shape[0]} rows (shape {self.shape}): "
            "write data[*] in the mapping to read each row"
        )


def _tensor_data(data: Any, shape: Any) -> Any:
    # Protobuf's JSON writes 64-bit integers as text, and those in a Struct as floats.
    are_lists = type(data) is list and type(shape) is list
    if not (are_lists and shape and all(map(_LENGTH.fullmatch, map(str, shape)))):
        return data
    shape = [int(float(length)) for length in shape]
    if len(shape) == 1 or not data:
        return data
    is_valid = min(shape) > 0 and len(shape) <= MAX_NESTING
    if not is_valid or shape_of(data) not in (tuple(shape), (math.prod(shape),)):
        return Unusable(f"the tensor's data does not have its shape, {shape!s:.60}")
    lists = sum(accumulate(shape[:-1], mul))
    if lists > min(MAX_NESTING + _MOST_LISTS_PER_VALUE * math.prod(shape), _MOST_LISTS):
        return Unusable(f"the tensor's shape, {shape!s:.60}, needs {lists} nested lists: too many")
    return Tensor(data, shape)


def _score_of_class(found: Any, name: str) -> Any:
    """The score of the class `name` in a list of {"label", "score"}, which has any order."""
    # Our own fields are looked for in every record, even in one that is just such a list.
    if name.isdecimal() or name in ScoredEvent.model_fields:
        return MISSING
    scores = scores_by_class(found)
    if not isinstance(scores, dict):
        return scores or MISSING
    return Unusable(TOP_CLASS_ONLY) if len(scores) == 1 else scores.get(name, MISSING)


def _text(raw: Any, what: str) -> Any:
    if not isinstance(raw, bytes):
        return MISSING
    with suppress(UnicodeDecodeError):
        if b"\0" not in raw:
            return raw.decode()
    return Unusable(f"{what} is binary, where the topic's format expects text")


class RecordColumns:
    """The values at any location, one for each record. Each is a document, `MISSING` or `Unusable`.

    A step is first tried on a whole column at once, and else value by value.
    """

    def __init__(
        self,
        records: Sequence[Message],
        documents: Documents,
        read_framed_keys: KeyReader | None,
        limits: Limits,
    ) -> None:
        self._records = records
        self._read_framed_keys = read_framed_keys
        self._max_bytes = limits.max_message_bytes
        self._max_rows = limits.max_rows
        self._found: dict[Steps, Documents] = {("value",): documents}
        self._columns: dict[Steps, list[Any]] = {}
        self._kinds: dict[Steps, set[type]] = {}
        self._names: set[str] | None = None

    def __len__(self) -> int:
        return len(self._records)

    def kinds(self, steps: Steps) -> set[type]:
        """The types of the values at a location."""
        if steps not in self._kinds:
            found = self._find(steps)
            self._kinds[steps] = set(map(type, found)) if type(found) is list else {dict}
        return self._kinds[steps]

    def column(self, steps: Steps) -> list[Any]:
        if steps not in self._columns:
            self._columns[steps] = list(self._find(steps))
        return self._columns[steps]

    def has_no_field(self, name: str) -> bool:
        """A quick test that no record's value has this field."""
        documents = self._find(("value",))
        if isinstance(documents, ColumnarDocuments):
            return name not in documents.columns
        if self.kinds(("value",)) != {dict}:
            return False
        if self._names is None:
            self._names = set().union(*documents)
        return name not in self._names

    def _find(self, steps: Steps) -> Documents:
        if steps not in self._found:
            self._found[steps] = self._look_up(steps)
        return self._found[steps]

    def _look_up(self, steps: Steps) -> Documents:
        if steps == ("key",):
            keys = self._texts([record.key() or None for record in self._records], "the key")
            framed = self._read_framed_keys(self._records) if self._read_framed_keys else {}
            for index, key in framed.items():
                keys[index] = key
            return keys
        if steps[:-1] == ("header",):
            raw = [dict(pairs or ()).get(steps[1]) for pairs in headers_of(self._records)]
            return self._texts(raw, f"the header {steps[1]}")
        found = self._find(steps[:-1])
        step = steps[-1]
        if isinstance(found, ColumnarDocuments) and step in found.columns.keys() - TENSOR_FIELDS:
            return found.columns[step]
        parents = self.column(steps[:-1])
        kinds = self.kinds(steps[:-1])
        if kinds == {dict} and step != EACH_ROW:
            has_tensors = step in TENSOR_FIELDS and any(map(contains, parents, repeat("shape")))
            if not has_tensors:
                return list(map(dict.get, parents, repeat(step), repeat(MISSING)))
        if kinds == {list} and step.isdecimal():
            with suppress(IndexError):
                return list(map(itemgetter(int(step)), parents))
        return list(map(self._step, parents, repeat(step)))

    def _texts(self, raw: list[Any], what: str) -> list[Any]:
        with suppress(TypeError, UnicodeDecodeError):
            joined = b"".join(raw)
            if b"\0" not in joined and b'"' not in joined:
                return list(map(bytes.decode, raw))
        return [self._unquoted(_text(each, what)) for each in raw]

    def _unquoted(self, text: Any) -> Any:
        """JSON serializers put quotes around a key or a header that is text."""
        if type(text) is str and text.startswith('"'):
            return parse_if_json(text, self._max_bytes)
        return text

    def _rows(self, found: Any) -> Rows | Unusable:
        if type(found) not in (list, Tensor):
            return Unusable("[*] needs a list before it")
        is_tensor = type(found) is Tensor
        count = found.shape[0] if is_tensor else len(found)
        if count > self._max_rows:
            return Unusable(f"the record has {count} rows, over limits.max_rows ({self._max_rows})")
        return Rows(found.nested() if is_tensor else found)

    def _step(self, found: Any, step: str) -> Any:
        if type(found) is Rows:
            return Rows(map(self._step, found, repeat(step)))
        if type(found) is str:
            found = parse_if_json(found, self._max_bytes)
        if type(found) is Unusable or found is MISSING:
            return found
        if step == EACH_ROW:
            return self._rows(found)
        if type(found) is dict:
            inner = found.get(step, MISSING)
            if step not in TENSOR_FIELDS or "shape" not in found:
                return inner
            if step == "contents" and type(inner) is dict:  # a list for each type of number
                return {name: _tensor_data(each, found["shape"]) for name, each in inner.items()}
            return _tensor_data(inner, found["shape"])
        if type(found) is Tensor and found.shape[0] > 1:
            return found.read_as_one()
        if isinstance(found, list) and step.isdecimal() and int(step) < len(found):
            return found[int(step)]
        return _score_of_class(found, step)
