"""The e-process's sums for several prefixes of the stream: step 5 of the proof."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.proof.bounds.records import RequestRecords
from rcps_ops.core.proof.bounds.step_sums import Rows, StepSums
from rcps_ops.core.proof.bounds.wealth import N_SUMS, Increments, log_wealth
from rcps_ops.core.risks.base import Risk

MAX_BLOCKS = 8  # each can take a table as wide as the grid


@dataclass
class Block:
    """Consecutive events, from the one numbered `start`."""

    start: int
    sums: StepSums
    open_requests: int = 0


class PrefixSums:
    """The sums of z, in blocks of consecutive events. Each block ends a prefix of the stream.

    A label is added to the block of its event, whenever it arrives. So an early prefix, whose
    labels are all in, can certify while a later one still carries open requests at their worst.
    """

    def __init__(self, risk: Risk) -> None:
        self._risk = risk
        self.events = 0
        self.blocks = [self._new_block()]

    def _new_block(self) -> Block:
        return Block(self.events, StepSums(N_SUMS, self._risk.safe_index + 1))

    def end_block(self, checkpointed_events: int) -> None:
        """Start a new block. Merging blocks only forgets a prefix, so it is always valid."""
        if self.blocks[-1].start == self.events:
            return
        self.blocks.append(self._new_block())
        # A checkpointed block with no open request makes the prefix before it redundant.
        for later in range(len(self.blocks) - 2, 0, -1):
            is_checkpointed = self.blocks[later + 1].start <= checkpointed_events
            if is_checkpointed and not self.blocks[later].open_requests:
                self._merge_into_previous(later)
        if len(self.blocks) > MAX_BLOCKS:
            # The first block takes in no open requests, so that slow labels can complete it.
            counts = np.array([block.open_requests for block in self.blocks[1:-1]])
            self._merge_into_previous(int(np.argmin(counts[1:] + counts[:-1])) + 2)

    def _merge_into_previous(self, later: int) -> None:
        block = self.blocks.pop(later)
        self.blocks[later - 1].sums.add(block.sums.indices, block.sums.steps)
        self.blocks[later - 1].open_requests += block.open_requests

    def open(self, records: RequestRecords) -> None:
        """Add new requests to the current block, at their worst."""
        Increments.worst_case(self._risk, records, is_open=True).add_to(self.blocks[-1].sums)
        self.blocks[-1].open_requests += len(records)

    def close(self, records: RequestRecords, outcome: Increments, *, was_open: bool) -> None:
        """Replace the worst case by `outcome`, for each request in the block of its event."""
        imputed = Increments.worst_case(self._risk, records, is_open=was_open)
        self.replace(records, imputed, outcome, was_open=was_open)

    def replace(
        self, records: RequestRecords, imputed: Increments, outcome: Increments, *, was_open: bool
    ) -> None:
        starts = [block.start for block in self.blocks]
        owners = np.searchsorted(starts, records["position"], "right") - 1
        for owner in set(owners.tolist()):
            block = self.blocks[owner]
            events = np.flatnonzero(owners == owner)
            imputed.add_to(block.sums, events, sign=-1)
            outcome.add_to(block.sums, events)
            block.open_requests -= was_open * len(events)

    def rejects(self, prefixes: int, low: int, high: int, level: float) -> Bools:
        """Step 3, by Ville's inequality: whether the wealth of some prefix has reached 1/level."""
        wealth = log_wealth(self.between(low, high, prefixes))
        return (wealth >= -np.log(level)).any(axis=0)  # type: ignore[no-any-return]

    def prefixes_within(self, events: int) -> int:
        """How many prefixes hold only events among the first `events`."""
        ends = [block.start for block in self.blocks[1:]] + [self.events]
        return sum(end <= events for end in ends)

    def between(
        self, low: int, high: int, prefixes: int | None = None, rows: Rows = slice(None)
    ) -> Floats:
        """The sums at the grid indices [low, high), of shape (n_rows, n_prefixes, high − low)."""
        by_block = [block.sums.between(low, high, rows) for block in self.blocks[:prefixes]]
        return np.array(list(accumulate(by_block))).swapaxes(0, 1)

    def snapshot(self) -> dict[str, Any]:
        blocks = [[each.start, each.open_requests, *each.sums.snapshot()] for each in self.blocks]
        return {"events": self.events, "blocks": blocks}

    def restore(self, state: dict[str, Any]) -> None:
        self.events = state["events"]
        self.blocks = []
        for start, open_requests, *sums in state["blocks"]:
            block = self._new_block()
            block.start = start
            block.open_requests = open_requests
            block.sums.restore(*sums)
            self.blocks.append(block)
