"""Find our fields in records of someone else's shape."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from pydantic import BaseModel

from rcps_ops.config.formats import EACH_ROW, TopicFormat, steps_of
from rcps_ops.core.inputs.class_scores import is_prediction
from rcps_ops.io.serialization.documents import (
    OUR_MARK,
    ColumnarDocuments,
    as_json,
    parse_if_json,
    selection_of,
)
from rcps_ops.io.serialization.locations import (
    MISSING,
    Missing,
    RecordColumns,
    Rows,
    Steps,
    Tensor,
)
from rcps_ops.io.serialization.typed_mapping import compile_mapping
from rcps_ops.messages import Label
from rcps_ops.messages.assembly import OUTPUTS
from rcps_ops.messages.decoding import is_connect_envelope
from rcps_ops.messages.fields import Unusable, first_fault, map_distinct, read_field

_NUMERIC = (*OUTPUTS, "scale", "features")
_COLLECTIONS = ("scores", "features", "served_thresholds")
_REQUIRED = ("model", "event_id", "label")
# Only the requests carry a payload, so its copies cost far less than those of another field.
_PAYLOAD_COPIES = 16
_BOOLEANS = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)

Columns = dict[str, list[Any]]


def _spelling(value: Any) -> str | None:
    """A scalar as text, or else None. `where` compares text, since a header is always text."""
    if type(value) is str:
        return value
    return json.dumps(value) if type(value) in (int, bool) else None


def _as_boolean(value: Any) -> Any:
    """Read "true", "yes", 1 and the like, as headers spell booleans. Other values stay."""
    return _BOOLEANS.get((_spelling(value) or "").strip().lower(), value)


class FieldMapping:
    """One topic's settings, compiled for events or for labels."""

    def __init__(self, kind: type[BaseModel], topic: TopicFormat, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._fixed = topic.model_dump(include={"model", "model_version"}, exclude_none=True)
        given = topic.fields.model_dump(exclude_none=True)
        self._outputs = [name for name in OUTPUTS if name in given]
        self._widths = [name for name in ("scale", "lower", "upper") if name in given]
        # Beside a mapped score, a field called `prediction` or `features` is unlikely to be ours.
        left_out = set(self._fixed)
        if self._outputs:
            left_out |= set(_NUMERIC) - set(given)
        self._locations: dict[str, str] = {
            name: given.get(name, f"value.{name}")
            for name in kind.model_fields
            if name not in left_out
        }
        self._optional = self._locations.keys() - given.keys() - set(_REQUIRED)
        self._required = {*_REQUIRED, *given.keys() & {"weight"}}
        self._payload_parts: dict[str, Steps] = {}
        if isinstance(given.get("payload"), dict):
            self._locations.pop("payload", None)
            self._payload_parts = {key: steps_of(each) for key, each in given["payload"].items()}
        self._steps = {name: steps_of(location) for name, location in self._locations.items()}
        self._conditions = {
            steps_of(location): set(map(_spelling, values if type(values) is list else [values]))
            for location, values in topic.where.items()
        }
        read = [*self._steps.values(), *self._payload_parts.values()]
        self._split = [steps[: steps.index(EACH_ROW) + 1] for steps in read if EACH_ROW in steps]
        large = [(name, self._steps.get(name)) for name in (*_COLLECTIONS, "payload")]
        large += [("payload", steps) for steps in self._payload_parts.values()]
        self._shared = [(name, steps) for name, steps in large if steps and EACH_ROW not in steps]
        """The fields that may be large, and that all rows of a split record share."""
        paths = [steps[1:] for steps in (*read, *self._conditions) if steps[0] == "value"]
        if kind is Label:  # Our own labels bypass the mapping.
            paths += [(name,) for name in (*OUR_MARK, *Label.model_fields)]
        self.selection = selection_of(paths)
        is_simple = kind is not Label and not (self._conditions or self._payload_parts)
        self.decode_clean = (
            compile_mapping(self._steps, self._optional, self._fixed) if is_simple else None
        )
        """The fast path for events in JSON, if this mapping has one."""

    @property
    def splits_records(self) -> bool:
        return bool(self._split)

    def select(self, records: RecordColumns) -> tuple[list[int] | None, dict[int, str]]:
        """The record's index for each row, and why records are refused. The rest are skipped.

        The indices are None if every record is one row.
        """
        if not (self._conditions or self._split or Unusable in records.kinds(("value",))):
            return None, {}
        documents = records.column(("value",))
        kept = list(range(len(documents)))
        for steps, allowed in self._conditions.items():
            found = records.column(steps)
            kept = [
                at for at in kept if _spelling(found[at]) in allowed or type(found[at]) is Unusable
            ]
        checked = [documents, *map(records.column, self._conditions)]
        reasons = {
            at: column[at].reason
            for column in checked
            for at in kept
            if type(column[at]) is Unusable
        }
        kept = [at for at in kept if at not in reasons]
        if not self._split:
            return kept, reasons
        indices = []
        for at in kept:
            count = self._count_rows([records.column(steps)[at] for steps in self._split])
            if isinstance(count, str):
                reasons[at] = count
                continue
            reason = self._shared_fault(records, at, count)
            if reason:
                reasons[at] = reason
            else:
                indices += [at] * count
        return indices, reasons

    def _shared_fault(self, records: RecordColumns, at: int, rows: int) -> str | None:
        """Why a record is refused, if a copy of a shared value for each row would be too much."""
        for name, steps in self._shared:
            value = records.column(steps)[at]
            if rows < 2 or not isinstance(value, str | list | dict):
                continue
            size = len(as_json(value))
            most = self._max_bytes * (_PAYLOAD_COPIES if name == "payload" else 1)
            if rows * size > most:
                return (
                    f"{name}: each of {rows} rows would get all {size} bytes of "
                    f"{'.'.join(steps)}, over {most} in all. If it has an item for each row, "
                    "write [*] after it. Otherwise raise limits.max_message_bytes"
                )
        return None

    def _count_rows(self, lists: list[Any]) -> int | str:
        lengths = {len(found) for found in lists if type(found) is Rows}
        if len(lengths) > 1:
            return f"the lists that [*] reads differ in length: {sorted(lengths)}"
        if lengths:
            return lengths.pop()
        location = ".".join(self._split[0][:-1])
        if type(lists[0]) is Unusable:
            return f"{location}: {lists[0].reason}"
        return f"the record has nothing at {location}"

    def columns(self, records: RecordColumns, indices: list[int] | None) -> Columns:
        """Each field's value for each of the rows that `select` gave."""
        count = len(records if indices is None else indices)

        def at(steps: Steps) -> tuple[list[Any], set[type]]:
            found = records.column(steps)
            if indices is None:
                return found, records.kinds(steps)
            if EACH_ROW in steps:
                found = [
                    found[index][row] if type(found[index]) is Rows else found[index]
                    for index, row in zip(indices, row_numbers(indices), strict=True)
                ]
            else:
                found = [found[index] for index in indices]
            return found, set(map(type, found))

        columns = {name: [value] * count for name, value in self._fixed.items()}
        absent: dict[str, list[Any]] = {}
        for name, steps in self._steps.items():
            if name in self._optional and records.has_no_field(name):
                continue
            found, kinds = at(steps)
            if Missing in kinds:
                absent[name] = found
            if self._needs_tidying(name, found, kinds):
                found = map_distinct(partial(self._tidied, name), found)
            if name == "reviewed" and name not in self._optional:
                found = map_distinct(_as_boolean, found)
            columns[name] = found
        if self._payload_parts:
            columns["payload"] = self._payloads([at(each) for each in self._payload_parts.values()])
        if self._split and indices and EACH_ROW not in self._steps["event_id"]:
            columns["event_id"] = list(map(_row_id, columns["event_id"], row_numbers(indices)))
        self._require_outputs(columns, absent)
        return columns

    def _needs_tidying(self, name: str, found: list[Any], kinds: set[type]) -> bool:
        if Missing in kinds or Tensor in kinds:
            return True
        if name in (*_COLLECTIONS, "model_version"):
            return not all(found) or (str in kinds and name in _COLLECTIONS)
        if name == "event_id" and self._steps[name] == ("key",):
            return kinds != {str} or "{" in "".join(set(found) if self._split else found)
        return False

    def _tidied(self, name: str, value: Any) -> Any:
        if value is MISSING:
            return self._nothing_at(name) if name in self._required else None
        if type(value) is Tensor:
            if value.shape[0] > 1 and name != "payload":
                return value.read_as_one()
            return value.nested()[0] if name == "scores" else list(value)
        # Protobuf cannot tell an empty text or list from an absent one.
        if (name, value) in (("model_version", ""), ("scores", []), ("features", [])):
            return None
        if type(value) is str and name in _COLLECTIONS:
            return parse_if_json(value, self._max_bytes)
        is_json_key = name == "event_id" and type(value) is str and value.startswith("{")
        if is_json_key and is_connect_envelope(parse_if_json(value, self._max_bytes)):
            return Unusable(
                "the key is in Kafka Connect's envelope: map key.payload, or a field in it"
            )
        return value

    def _nothing_at(self, name: str) -> Unusable:
        return Unusable(f"the record has nothing at {self._locations[name]}")

    def _payloads(self, parts: list[tuple[list[Any], set[type]]]) -> list[Any]:
        columns: dict[str, Any] = {
            name: found
            if kinds.isdisjoint((Missing, Tensor))
            else map_distinct(partial(self._tidied, "payload"), found)
            for name, (found, kinds) in zip(self._payload_parts, parts, strict=True)
        }
        payloads: list[Any] = list(ColumnarDocuments(columns, len(parts[0][0])))
        if any(Unusable in kinds for _, kinds in parts):
            faults = [first_fault(list(payload.values())) for payload in payloads]
            return [Unusable(fault) if fault else payloads[row] for row, fault in enumerate(faults)]
        return payloads

    def _require_outputs(self, columns: Columns, absent: Columns) -> None:
        # With a mistyped location, intervals would be calibrated on another scale than is served.
        for name in self._widths:
            if name in absent and "prediction" in columns:
                fault = Unusable(f"{name}: {self._nothing_at(name).reason}")
                columns["prediction"] = [
                    fault if width is MISSING and prediction is not None else prediction
                    for width, prediction in zip(absent[name], columns["prediction"], strict=True)
                ]
        if self._outputs and None in columns[self._outputs[0]]:
            first = self._outputs[0]
            rows = zip(*(columns[name] for name in self._outputs), strict=True)
            columns[first] = [
                self._nothing_at(first) if row.count(None) == len(row) else row[0] for row in rows
            ]

    def unread_rows(self, records: RecordColumns) -> Iterator[str]:
        """A warning for each location that seems to read only the first row of a batch."""
        for name in self._outputs:
            steps = self._steps[name]
            for depth in range(1, len(steps)):
                if steps[depth] == "0" and EACH_ROW not in steps:
                    lists = filter(_is_batch, records.column(steps[:depth]))
                    most = max(map(len, lists), default=0)
                    if most:
                        yield (
                            f"{name} = {self._locations[name]!r} reads one row of up to {most}. "
                            "If each row is a prediction, write [*] in place of that [0]"
                        )
                        break

    def confidences(self, records: RecordColumns) -> Iterator[str]:
        """A warning if the score seems to be that of whichever class the model predicted."""
        steps = self._steps.get("score", ())
        if steps[-1:] != ("score",) or len(steps) < 2 or "score" not in self._outputs:
            return
        parents = records.column(steps[:-1])
        rows = (row for each in parents for row in (each if type(each) is Rows else [each]))
        predictions = [row for row in rows if is_prediction(row) and type(row["score"]) is float]
        scores = [each["score"] for each in predictions]
        is_one_sided = bool(scores) and (min(scores) >= 0.5 or max(scores) <= 0.5)
        if is_one_sided and len({each["label"] for each in predictions}) > 1:
            yield (
                f"score = {self._locations['score']!r} seems to belong to whichever class stands "
                "beside it as label, and not to the positive class. For a binary risk, map the "
                "list of both classes as scores"
            )


def _is_batch(found: Any) -> bool:
    if type(found) is not list or len(found) < 2:
        return False
    if set(map(type, found)) <= {int, float}:  # The probabilities of one row's classes add up to 1.
        return not (all(0 <= value <= 1 for value in found) and abs(sum(found) - 1) < 1e-3)
    return not all(type(item) is dict and "shape" in item for item in found)


def row_numbers(indices: list[int]) -> list[int]:
    """The number of each row within its record.

    >>> row_numbers([0, 0, 2, 2, 2])
    [0, 1, 0, 1, 2]
    """
    return [row for count in Counter(indices).values() for row in range(count)]


def _row_id(record_id: Any, row: int) -> Any:
    clean = read_field("event_id", record_id)
    return record_id if type(clean) is Unusable else f"{clean}:{row}"
