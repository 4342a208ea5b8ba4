"""A column of text that takes about as much memory as it does in the file."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

SEPARATOR = "\0"
"""No cell can hold this character, because a file with a zero byte is refused."""


class PackedText(Sequence[str]):
    """Cells joined into a few long strings. It is quick to iterate over, and slow to index."""

    def __init__(self) -> None:
        self.blocks: list[str] = []
        self._counts: list[int] = []

    def extend(self, cells: Sequence[str]) -> None:
        if cells:
            self.blocks.append(SEPARATOR.join(cells))
            self._counts.append(len(cells))

    def __len__(self) -> int:
        return sum(self._counts)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block.split(SEPARATOR) for block in self.blocks)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        row = range(len(self))[index]
        for block, count in zip(self.blocks, self._counts, strict=True):
            if row < count:
                return block.split(SEPARATOR)[row]
            row -= count
        raise IndexError(index)
