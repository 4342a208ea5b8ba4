"""The requests that await a label."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Keys
from rcps_ops.core.eprocess.records import REQUEST_RECORD, RequestRecords

_BYTES = np.dtype(
    (np.void, REQUEST_RECORD.itemsize)
)  # numpy copies these whole, not field by field
_FIELDS = {
    "edge": "breakpoint",
    "prediction": "r_hat",
    "probability": "q",
    "window": "window_start",
    "inner_scale": "s_in_window",
    "outer_scale": "s_below_window",
    "focus": "target_index",
    "estimate": "model_r_hat",
    "served": "served_index",
}
"""The fields of a request record, by their stored names."""


def _own_copy(item: Any) -> Any:
    if isinstance(item, float):
        return float(item)
    if isinstance(item, Mapping):
        return {str(name): float(score) for name, score in item.items()}
    return np.array(item, np.float64) if hasattr(item, "__len__") else float(item)


class Pending:
    """Tickets in the order of asking, each with the model's output and features for its event."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.records: RequestRecords = np.empty(0, REQUEST_RECORD)
        self.items: list[Any] = []
        self.features: list[Floats | None] = []
        if state:
            self.items, self.features = list(state["items"]), list(state["features"])
            self.records = np.empty(len(self.items), REQUEST_RECORD)
            for name, column in state["tickets"].items():
                self.records[_FIELDS.get(name, name)] = column

    def __len__(self) -> int:
        return len(self.items)

    def add(self, records: RequestRecords, items: list[Any], features: list[Floats | None]) -> None:
        joined = np.concatenate([self.records.view(_BYTES), records.view(_BYTES)])
        self.records = joined.view(REQUEST_RECORD)
        self.items += map(_own_copy, items)
        self.features += (None if row is None else _own_copy(row) for row in features)

    def match(self, keys: Keys) -> tuple[Ints, Ints]:
        """The tickets that these keys answer, and for each the first of the keys that does."""
        if not len(keys):
            return np.empty(0, np.intp), np.empty(0, np.intp)
        distinct, firsts = np.unique(keys, return_index=True)
        indices = np.minimum(distinct.searchsorted(self.records["key"]), len(distinct) - 1)
        matched = np.flatnonzero(distinct[indices] == self.records["key"])
        return matched, firsts[indices[matched]]

    def remove(self, indices: Ints) -> None:
        keep: Bools = np.ones(len(self), np.bool_)
        keep[indices] = False
        self.records = self.records.view(_BYTES)[keep].view(REQUEST_RECORD)
        kept = keep.tolist()
        self.items = list(compress(self.items, kept))
        self.features = list(compress(self.features, kept))

    def snapshot(self) -> dict[str, Any]:
        stored = {field: name for name, field in _FIELDS.items()}
        columns = {
            stored.get(name, name): self.records[name].copy() for name in REQUEST_RECORD.names or ()
        }
        return {"tickets": columns, "items": list(self.items), "features": list(self.features)}
