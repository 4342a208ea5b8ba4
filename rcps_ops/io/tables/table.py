"""A file's columns, with the location of each row for error messages."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.errors import ConfigError, RcpsOpsError

Cells = Sequence[Any] | np.ndarray[Any, Any]
"""One entry a row: trimmed text from a CSV file, and the stored values from other formats.

An empty cell of a CSV file or a worksheet is `""`.
"""

_MOST_EMPTY_CELLS = 30_000_000


class TableError(RcpsOpsError):
    """A file cannot be read, or could be read in more than one way."""


def plain_name(name: str) -> str:
    """A name without its case and spacing.

    >>> plain_name(" Event-ID "), plain_name("P(Cat)")
    ('event_id', 'p_cat')
    """
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-.:#*()\[\]\ufeff\u200b]+", "_", folded).strip("_")


def name_key(name: str) -> str:
    """What two spellings of one column's name have in common."""
    return plain_name(name).replace("_", "")


def refuse_scattered(path: Path, rows: int, columns: int, filled: int) -> None:
    """Refuse `filled` cells that lie so far apart that a table of them would exhaust memory."""
    if rows * columns > max(_MOST_EMPTY_CELLS, 20 * filled):
        raise TableError(
            f"{path}: there are {rows:,} rows and {columns:,} columns, but only {filled:,} cells "
            "are filled. Remove the columns that are not needed"
        )


def take(column: Cells, rows: Ints | list[int] | slice) -> Any:
    if isinstance(rows, slice):
        return column[rows]
    return column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]


def quoted(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:40]) for name in names[:most]) + rest


@dataclass(frozen=True)
class Table:
    """The header and the columns of one file, before any meaning is given to them."""

    path: Path
    header: list[str]
    columns: list[Cells]
    row_numbers: Sequence[int]
    """Where each row stands in the file, from 1, as a spreadsheet or an editor counts."""
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out in reading, for the user to see."""
    arrays: dict[str, np.ndarray[Any, Any]] = field(default_factory=dict)
    """Every array of an `.npz` file, also those that are not one entry a row."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """The arrays of an `.npz` file that were not loaded, each with the reason."""
    worksheet: str | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def is_spreadsheet(self) -> bool:
        return bool(self.delimiter or self.worksheet)

    def rows(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """Each row's number, and its cells in the order of the header."""
        return zip(self.row_numbers, zip(*self.columns, strict=True), strict=True)

    def take(self, rows: list[int]) -> "Table":
        """These rows alone, which keep their numbers."""
        columns = [take(column, rows) for column in self.columns]
        return replace(self, columns=columns, row_numbers=take(self.row_numbers, rows))

    def without(self, columns: Collection[int]) -> "Table":
        """The other columns. What is noted on the result is noted on this table too."""
        kept = [column for column in range(len(self.header)) if column not in columns]
        header = [self.header[column] for column in kept]
        return replace(self, header=header, columns=[self.columns[column] for column in kept])

    def find(self, *names: str) -> int | None:
        """The index of the column with the first of these names that the table has."""
        plain = list(map(name_key, self.header))
        for name in names:
            wanted = name_key(name)
            found = [index for index, title in enumerate(plain) if title == wanted]
            if len(found) > 1:
                raise self.error(f"{len(found)} columns are named {name!r}: rename all but one")
            if found:
                return found[0]
        return None

    def array(self, *names: str) -> np.ndarray[Any, Any] | None:
        """The array of an `.npz` file with the first of these names that the file has."""
        for name in names:
            if name in self.unreadable:
                raise self.error(self.unreadable[name])
            if name in self.arrays:
                return self.arrays[name]
        return None

    def error(self, reason: str, row: int | None = None, column: int | None = None) -> TableError:
        """An error that names its location. `row` and `column` are indices into this table."""
        location = [str(self.path)]
        if row is not None:
            location.append(f"row {self.row_numbers[row]}")
        if column is not None:
            location.append(f"column {self.header[column]!r}")
        return TableError(f"{', '.join(location)}: {reason}")

    @contextmanager
    def optional(self, note: str, *, is_needed: bool) -> Iterator[None]:
        """Unless what is read here `is_needed`, a fault in it becomes a note with its reason."""
        try:
            yield
        except (TableError, ConfigError) as error:
            if is_needed:
                raise
            reason = str(error).removeprefix(str(self.path)).lstrip(",: ")
            self.notes.append(f"{note}: {reason}")

    def lacks(self, what: str, advice: str) -> TableError:
        return self.error(f"there is no {what}. The columns are {quoted(self.header)}. {advice}")
