"""Requests that can still take a label."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Keys
from rcps_ops.core.eprocess.records import REQUEST_RECORD, RequestRecords
from rcps_ops.core.risks.inputs import FrameRow

_BYTES = np.dtype((np.void, REQUEST_RECORD.itemsize))  # numpy copies these whole, not by field


def own_copy(item: Any) -> Any:
    """A model's output or an event's features, as plain data that the caller cannot change."""
    if item is None or type(item) is float:
        return item
    if isinstance(item, Mapping):
        kind = FrameRow if isinstance(item, FrameRow) else dict
        return kind((str(name), float(score)) for name, score in item.items())
    return np.array(item, np.float64) if hasattr(item, "__len__") else float(item)


class Pending:
    """Request records, oldest first, each with the model's output and the event's features."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.records: RequestRecords = np.empty(0, REQUEST_RECORD)
        self.items: list[Any] = []
        self.features: list[Floats | None] = []
        if state:
            self.items, self.features = list(state["items"]), list(state["features"])
            self.records = np.empty(len(self.items), REQUEST_RECORD)
            for name, column in state["records"].items():
                self.records[name] = column

    def __len__(self) -> int:
        return len(self.items)

    def add(self, records: RequestRecords, items: list[Any], features: list[Floats | None]) -> None:
        joined = np.concatenate([self.records.view(_BYTES), records.view(_BYTES)])
        self.records = joined.view(REQUEST_RECORD)
        self.items += items
        self.features += features

    def match(self, keys: Keys, rows: Ints) -> tuple[Ints, Ints]:
        """The indices of the requests among these sorted, distinct `keys`, and their `rows`."""
        found = np.minimum(keys.searchsorted(self.records["key"]), len(keys) - 1)
        matched = np.flatnonzero(keys[found] == self.records["key"])
        return matched, rows[found[matched]]

    def take(self, indices: Ints) -> tuple[RequestRecords, list[Any], list[Floats | None]]:
        records = self.records.view(_BYTES)[indices].view(REQUEST_RECORD)
        chosen = indices.tolist()
        return records, [self.items[at] for at in chosen], [self.features[at] for at in chosen]

    def remove(self, indices: Ints) -> None:
        keep: Bools = np.ones(len(self), np.bool_)
        keep[indices] = False
        self.records = self.records.view(_BYTES)[keep].view(REQUEST_RECORD)
        kept = keep.tolist()
        self.items = list(compress(self.items, kept))
        self.features = list(compress(self.features, kept))

    def snapshot(self) -> dict[str, Any]:
        if not self.items:
            return {}
        columns = {name: self.records[name].copy() for name in REQUEST_RECORD.names or ()}
        items = [dict(each) if isinstance(each, FrameRow) else each for each in self.items]
        return {"records": columns, "items": items, "features": list(self.features)}
