"""Sums by block, so that wealth can be bounded from below while labels are still out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.eprocess.wealth import ROWS, Terms, Tickets
from rcps_ops.core.risks.base import Risk, Steps

MAX_BLOCKS = 8


@dataclass
class Block:
    start: int
    jumps: Floats
    waiting: int = 0


class Ledger:
    """Consecutive blocks of events. An unanswered request stands at its worst in its own block."""

    def __init__(self, risk: Risk) -> None:
        self._risk = risk
        self.events = 0
        self.blocks = [self._new_block()]

    def _new_block(self) -> Block:
        return Block(self.events, np.zeros((ROWS, self._risk.top + 1)))

    def cut(self, usable: int) -> None:
        """End the current block. Merging only forgets a prefix, so it is always valid."""
        if self.blocks[-1].start == self.events:
            return
        self.blocks.append(self._new_block())
        # A usable block with nothing out makes the prefix before it redundant.
        for later in range(len(self.blocks) - 2, 0, -1):
            if not self.blocks[later].waiting and self.blocks[later + 1].start <= usable:
                self._merge_into_previous(later)
        if len(self.blocks) > MAX_BLOCKS:
            waiting = np.array([0] + [block.waiting for block in self.blocks[1:-1]])
            self._merge_into_previous(int(np.argmin(waiting[1:] + waiting[:-1])) + 1)

    def _merge_into_previous(self, later: int) -> None:
        block = self.blocks.pop(later)
        self.blocks[later - 1].jumps += block.jumps
        self.blocks[later - 1].waiting += block.waiting

    def open(self, tickets: Tickets) -> None:
        Terms.at_worst(self._risk, tickets, final=False).add_to(self.blocks[-1].jumps)
        self.blocks[-1].waiting += len(tickets)

    def close(self, tickets: Tickets, misses: Steps | None) -> None:
        """Replace the stand-ins by what the labels say or, with no labels, by the worst."""
        stand_ins = Terms.at_worst(self._risk, tickets, final=False)
        if misses is None:
            terms = Terms.at_worst(self._risk, tickets, final=True)
        else:
            terms = Terms.answered(self._risk, tickets, misses)
        starts = [block.start for block in self.blocks]
        owners = np.searchsorted(starts, tickets["position"], "right") - 1
        for owner in set(owners.tolist()):
            block, which = self.blocks[owner], np.flatnonzero(owners == owner)
            stand_ins.add_to(block.jumps, which, sign=-1)
            terms.add_to(block.jumps, which)
            block.waiting -= len(which)

    def prefixes_within(self, events: int) -> int:
        """How many prefixes hold none but the first `events` events."""
        ends = [block.start for block in self.blocks[1:]] + [self.events]
        return sum(end <= events for end in ends)

    def sums(self, low: int, high: int, prefixes: int | None = None) -> Floats:
        """The sums of each prefix at the indices [low, high), shaped (ROWS, prefixes, indices)."""
        blocks = self.blocks[:prefixes]
        sums = np.empty((ROWS, len(blocks), high - low))
        for place, block in enumerate(blocks):
            sums[:, place] = block.jumps[:, low:high]
            sums[:, place, 0] += block.jumps[:, :low].sum(axis=1)
            if place:
                sums[:, place] += sums[:, place - 1]
        return sums.cumsum(axis=2, out=sums)

    def snapshot(self) -> dict[str, Any]:
        blocks = []
        for block in self.blocks:
            used = np.flatnonzero((block.jumps != 0).any(axis=0)).astype(np.int32)
            blocks.append([block.start, block.waiting, used, block.jumps[:, used]])
        return {"events": self.events, "blocks": blocks}

    def restore(self, state: dict[str, Any]) -> None:
        self.events, self.blocks = state["events"], []
        for start, waiting, used, jumps in state["blocks"]:
            block = self._new_block()
            block.start, block.waiting, block.jumps[:, used] = start, waiting, jumps
            self.blocks.append(block)
