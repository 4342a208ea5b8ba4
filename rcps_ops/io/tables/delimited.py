"""CSV and its kin: find the delimiter and the header, and keep every cell as text."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from statistics import mode

from rcps_ops.io.tables.table import Cells, Table, TableError, plain_name

_DELIMITERS = ",;\t|"
_SAMPLED_ROWS = 50
_LONGEST_CELL = 2**31 - 1  # a cell may hold every score of an image


def _records(text: str, delimiter: str) -> Iterator[list[str]]:
    # Without `strict`, a quote that never closes would swallow the rest of the file in silence.
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )


def _sample(text: str, delimiter: str) -> dict[int, list[str]]:
    """The first rows that are not empty, by row number."""
    records = csv.reader(
        io.StringIO(text[:2_000_000], newline=""), delimiter=delimiter, skipinitialspace=True
    )
    filled = ((number, row) for number, row in enumerate(records, 1) if "".join(row).strip())
    return dict(islice(filled, _SAMPLED_ROWS))


def _find_header(
    rows: dict[int, list[str]], expected: set[str]
) -> tuple[tuple[int, bool, int], int]:
    """How well these rows pass for a table, and the number of its header row."""
    if not rows:
        return (0, False, 0), 1
    width = mode(len(row) for row in rows.values())

    def merit(number: int) -> tuple[int, bool]:
        names = [plain_name(cell).replace("_", "") for cell in rows[number]]
        is_full = len(names) == width and sum(map(bool, names)) > width / 2
        return len(expected.intersection(names)), is_full

    number = max(rows, key=merit)
    alike = sum(len(row) == len(rows[number]) for row in rows.values())
    return (merit(number)[0], len(rows[number]) > 1, alike), number


def read_delimited(path: Path, text: str, expected: Collection[str], notes: list[str]) -> Table:
    csv.field_size_limit(_LONGEST_CELL)
    names = {plain_name(name).replace("_", "") for name in expected}
    declared = re.match(r'"?sep=([^\r\n"])"?[\r\n]', text)  # Excel's own hint
    found = {
        delimiter: _find_header(_sample(text, delimiter), names)
        for delimiter in (declared[1] if declared else _DELIMITERS)
    }
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    header_number = found[delimiter][1]

    header: list[str] = []
    rows, numbers, repeats, number = [], [], 0, 0
    try:
        for number, record in enumerate(_records(_close_up(text, delimiter), delimiter), 1):
            cells = [cell.strip() for cell in record]
            if not any(cells) or (declared and number == 1):
                continue
            if number < header_number:
                notes.append(f"row {number} stands above the header, and is not read as data")
            elif number == header_number:
                header = cells
            elif [cells[0].lstrip("\ufeff"), *cells[1:]] == header:
                repeats += 1
            elif any(cells[len(header) :]):
                raise TableError(
                    f"{path}, row {number}: there are {len(cells)} cells, but the header in row "
                    f"{header_number} has {len(header)}. Put quotes around any cell that holds "
                    f"{delimiter!r}"
                )
            else:
                rows.append(cells[: len(header)] + [""] * (len(header) - len(cells)))
                numbers.append(number)
    except csv.Error as error:
        raise TableError(
            f"{path}, row {number + 1}: a quote is not closed where its cell ends ({error})"
        ) from None
    if repeats:
        notes.append(f"rows that repeat the header are not read as data ({repeats:,} of them)")
    columns: list[Cells] = [[row[at] for row in rows] for at in range(len(header))]
    return Table(path, header, columns, numbers, delimiter, notes)


def _close_up(text: str, delimiter: str) -> str:
    """Drop the spaces after a quoted cell, which a strict reader refuses."""
    end = re.escape(delimiter) + r"\r\n"
    quoted_cell = rf'(?<![^{end}])( *"[^"]*+(?:""[^"]*+)*+") *(?![^{end}])'
    return re.sub(quoted_cell, r"\1", text) if '" ' in text else text
