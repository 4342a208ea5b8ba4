"""The requests that await a label."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Keys
from rcps_ops.core.eprocess.wealth import TICKET, Tickets

_BYTES = np.dtype((np.void, TICKET.itemsize))  # numpy copies these whole, not field by field


def _own_copy(item: Any) -> Any:
    if isinstance(item, float):
        return float(item)
    if isinstance(item, Mapping):
        return {str(name): float(score) for name, score in item.items()}
    return np.array(item, np.float64) if hasattr(item, "__len__") else float(item)


class Pending:
    """Tickets in the order of asking, each with the model's output and features for its event."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.tickets: Tickets = np.empty(0, TICKET)
        self.items: list[Any] = []
        self.features: list[Floats | None] = []
        if state:
            self.items, self.features = list(state["items"]), list(state["features"])
            self.tickets = np.empty(len(self.items), TICKET)
            for name, column in state["tickets"].items():
                self.tickets[name] = column

    def __len__(self) -> int:
        return len(self.items)

    def add(self, tickets: Tickets, items: list[Any], features: list[Floats | None]) -> None:
        joined = np.concatenate([self.tickets.view(_BYTES), tickets.view(_BYTES)])
        self.tickets = joined.view(TICKET)
        self.items += map(_own_copy, items)
        self.features += (None if row is None else _own_copy(row) for row in features)

    def match(self, keys: Keys) -> tuple[Ints, Ints]:
        """The tickets that these keys answer, and for each the first of the keys that does."""
        if not len(keys):
            return np.empty(0, np.intp), np.empty(0, np.intp)
        distinct, firsts = np.unique(keys, return_index=True)
        places = np.minimum(distinct.searchsorted(self.tickets["key"]), len(distinct) - 1)
        matched = np.flatnonzero(distinct[places] == self.tickets["key"])
        return matched, firsts[places[matched]]

    def remove(self, places: Ints) -> None:
        keep: Bools = np.ones(len(self), np.bool_)
        keep[places] = False
        self.tickets = self.tickets.view(_BYTES)[keep].view(TICKET)
        kept = keep.tolist()
        self.items = list(compress(self.items, kept))
        self.features = list(compress(self.features, kept))

    def snapshot(self) -> dict[str, Any]:
        columns = {name: self.tickets[name].copy() for name in TICKET.names or ()}
        return {"tickets": columns, "items": list(self.items), "features": list(self.features)}
