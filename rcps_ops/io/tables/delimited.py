"""CSV and TSV: find the delimiter and the header, and keep every cell as text."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from rcps_ops.io.tables.arrow_csv import read_with_arrow
from rcps_ops.io.tables.header import SAMPLED_ROWS, find_header, gather_rows
from rcps_ops.io.tables.table import Table, TableError

_LARGE = 2**20  # characters
_SAMPLED_CHARACTERS = 2_000_000
_HINT = re.compile(r'"?sep=([^\r\n"])"?[\r\n]')  # Excel writes and obeys this first line.
_DELIMITERS = ",;\t|"
_LONGEST_CELL = 2**31 - 1  # A cell may hold every score of an image.


def read_delimited(path: Path, text: str, expected: Collection[str], notes: list[str]) -> Table:
    delimiter, header_number = _find_dialect(text, expected)
    if len(text) > _LARGE and header_number == 1 and not _HINT.match(text):
        header = [name.strip() for name in _sample(text, delimiter).get(1, [])]
        table = read_with_arrow(path, text, header, delimiter, notes) if header else None
        if table is not None:
            return table
    hint_rows = 1 if _HINT.match(text) else 0
    records = islice(_numbered_records(path, text, delimiter), hint_rows, None)
    return gather_rows(path, records, header_number, delimiter, notes)


def _find_dialect(text: str, expected: Collection[str]) -> tuple[str, int]:
    """The delimiter, and the number of the header's row."""
    csv.field_size_limit(_LONGEST_CELL)
    declared = _HINT.match(text)
    found = {
        delimiter: find_header(_sample(text, delimiter), expected)
        for delimiter in (declared[1] if declared else _DELIMITERS)
    }
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    return delimiter, found[delimiter][1]


def _sample(text: str, delimiter: str) -> dict[int, list[str]]:
    """The first rows that are not empty, by row number."""
    records = csv.reader(
        io.StringIO(text[:_SAMPLED_CHARACTERS], newline=""),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    filled = ((number, row) for number, row in enumerate(records, 1) if "".join(row).strip())
    return dict(islice(filled, SAMPLED_ROWS))


def _numbered_records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(_without_spaces_after_quotes(text, delimiter), newline="")
    # Without `strict`, a quote that never closes would swallow the rest of the file in silence.
    records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, record in enumerate(records, 1):
            yield number, [cell.strip() for cell in record]
    except csv.Error as error:
        raise TableError(
            f"{path}, row {number + 1}: a quote is not closed where its cell ends ({error})"
        ) from None


def _without_spaces_after_quotes(text: str, delimiter: str) -> str:
    """Drop the spaces after a quoted cell, which a strict reader refuses."""
    end = re.escape(delimiter) + r"\r\n"
    quoted_cell = rf'(?<![^{end}])( *"[^"]*+(?:""[^"]*+)*+") *(?![^{end}])'
    return re.sub(quoted_cell, r"\1", text) if '" ' in text else text
