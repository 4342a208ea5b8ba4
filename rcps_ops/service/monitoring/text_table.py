"""A table for a terminal of any width."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from rcps_ops._util.text import printable

_GAP = 2  # characters between columns


@dataclass(frozen=True)
class TextTable:
    """Columns that do not fit go into a further table below, so that no figure is split.

    Each table repeats the first column, which names the rows. A row maps headings to cells.
    """

    rows: list[dict[str, str]]
    left_aligned: Collection[str]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        first, *others = self.rows[0]
        title_width = min(self._width(first), options.max_width // 3)
        for number, headings in enumerate(self._groups(others, options.max_width - title_width)):
            if number:
                yield Text()
            table = Table(box=None, pad_edge=False)
            table.add_column(first, max_width=title_width, overflow="fold")
            for heading in headings:
                is_left = heading in self.left_aligned
                table.add_column(heading, justify="left" if is_left else "right", overflow="fold")
            for row in self.rows:
                # Rich would read a plain string as markup.
                table.add_row(*(Text(printable(row[heading])) for heading in (first, *headings)))
            yield table

    def _width(self, heading: str) -> int:
        return max(len(heading), *(cell_len(printable(row[heading])) for row in self.rows))

    def _groups(self, headings: list[str], room: int) -> Iterator[list[str]]:
        group: list[str] = []
        used = 0
        for heading in headings:
            width = _GAP + self._width(heading)
            if group and used + width > room:
                yield group
                group = []
                used = 0
            group.append(heading)
            used += width
        yield group
