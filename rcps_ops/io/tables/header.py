"""Find the header among the rows of a CSV file or a worksheet, and gather the data below it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

from rcps_ops.io.tables.table import Cells, Table, TableError, name_key, refuse_scattered

SAMPLED_ROWS = 50
"""The header is sought among this many rows that are not empty."""


class HeaderFit(NamedTuple):
    """How well some rows pass for a table. A greater value is a better fit."""

    expected_names: int
    has_several_columns: bool
    rows_as_wide: int


def find_header(
    rows: Mapping[int, Sequence[str]], expected: Collection[str]
) -> tuple[HeaderFit, int]:
    """The fit of these rows, which are keyed by row number, and the number of their header."""
    if not rows:
        return HeaderFit(0, False, 0), 1
    width = mode(len(row) for row in rows.values())
    wanted = set(map(name_key, expected))

    def merit(number: int) -> tuple[int, bool]:
        names = list(map(name_key, rows[number]))
        is_full = len(names) == width and sum(map(bool, names)) > width / 2
        return len(wanted.intersection(names)), is_full

    number = max(rows, key=merit)
    as_wide = sum(len(row) == len(rows[number]) for row in rows.values())
    return HeaderFit(merit(number)[0], len(rows[number]) > 1, as_wide), number


def gather_rows(
    path: Path,
    records: Iterable[tuple[int, list[Any]]],
    header_number: int,
    delimiter: str | None,
    notes: list[str],
) -> Table:
    """Make a table of numbered rows, whose text is trimmed and whose empty cells are `""`.

    A column with neither a name nor a value is left out.
    """
    header: list[str] = []
    rows = []
    numbers = []
    repeats = 0
    for number, cells in records:
        if cells.count("") == len(cells):
            continue
        if number < header_number:
            notes.append(f"row {number} stands above the header, and is not read as data")
        elif number == header_number:
            header = list(map(str, cells))
        elif [str(cells[0]).lstrip("\ufeff"), *cells[1:]] == header:
            repeats += 1
        elif len(cells) > len(header) and any(cell != "" for cell in cells[len(header) :]):
            raise TableError(
                f"{path}, row {number}: there are {len(cells)} cells, but the header in row "
                f"{header_number} has {len(header)}. Put quotes around any cell that holds "
                f"{delimiter!r}"
            )
        else:
            rows.append(cells)
            numbers.append(number)
    if repeats:
        notes.append(f"rows that repeat the header are not read as data ({repeats:,} of them)")
    kept = [at for at, name in enumerate(header) if name]
    if len(kept) < len(header):
        filled = {at for row in rows for at, cell in enumerate(row) if cell != ""}
        kept = sorted(filled.union(kept))
    refuse_scattered(path, len(rows), len(kept), sum(map(len, rows)))
    columns: list[Cells] = [[row[at] if at < len(row) else "" for row in rows] for at in kept]
    return Table(path, [header[at] for at in kept], columns, numbers, delimiter, notes)
