"""Read a large CSV file in blocks, with no Python object kept for each cell.

The result is that of `read_delimited`. Anything unusual, which includes every error, is left to
that function.
"""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from rcps_ops.io.tables.delimited import SAMPLED_CHARACTERS, find_dialect, numbered_records
from rcps_ops.io.tables.header import gather_rows
from rcps_ops.io.tables.packed import SEPARATOR, PackedText
from rcps_ops.io.tables.stored import is_json
from rcps_ops.io.tables.table import Table, TableError

_BLOCK_CHARACTERS = 2**17
"""The cells of a block this long stay in the processor's cache."""
_MOST_LINES_IN_A_CELL = 1000


class _UnusualError(Exception):
    """The file needs the plain reader."""


def read_large_csv(path: Path, expected: Collection[str]) -> Table | None:
    """The table, or None if the file is anything but ordinary CSV in UTF-8."""
    try:
        with path.open("rb") as file:
            is_gzip = file.peek().startswith(b"\x1f\x8b")
            binary = gzip.GzipFile(fileobj=file) if is_gzip else file
            return _read(path, io.TextIOWrapper(binary, "utf-8-sig", newline=""), expected)
    except (_UnusualError, TableError, UnicodeError, csv.Error, OSError, EOFError, zlib.error):
        return None


def _read(path: Path, file: IO[str], expected: Collection[str]) -> Table:
    sample = file.read(SAMPLED_CHARACTERS)
    if is_json(sample) or re.match(r'PAR1|PK\x03|\ufeff|"?sep=', sample):
        raise _UnusualError
    delimiter, header_number = find_dialect(sample, expected)
    file.seek(0)
    blocks = _blocks(file)
    records = list(numbered_records(path, next(blocks, ""), delimiter))
    first = gather_rows(path, records, header_number, delimiter, [])
    header, records_read, width = first.header, len(records), len(first.header)
    if not header:
        raise _UnusualError
    columns, row_numbers = [PackedText() for _ in header], [np.array(first.row_numbers, np.uint32)]
    for column, cells in zip(columns, first.columns, strict=True):
        column.extend(list(cells))

    for block in blocks:
        parts = _split_columns(block, delimiter, width)
        if parts is not None and not _has_rows_to_skip(parts, header):
            count = len(parts[0])
            numbers = np.arange(1, count + 1, dtype=np.uint32)
        else:
            records = list(numbered_records(path, block, delimiter))
            table = gather_rows(path, [(0, header), *records], 0, delimiter, [])
            if table.notes:
                raise _UnusualError
            parts, count = [list(cells) for cells in table.columns], len(records)
            numbers = np.array(table.row_numbers, np.uint32)
        for column, cells in zip(columns, parts, strict=True):
            column.extend(cells)
        row_numbers.append(numbers + records_read)
        records_read += count
    return Table(
        path, header, list(columns), np.concatenate(row_numbers).data, delimiter, first.notes
    )


def _blocks(file: IO[str]) -> Iterator[str]:
    """Whole lines at a time. A block that still ends inside quotes fails in the strict reader."""
    while block := file.read(_BLOCK_CHARACTERS):
        lines = [block + file.readline()]
        quotes = lines[0].count('"') if '"' in lines[0] else 0
        while quotes % 2 and len(lines) < _MOST_LINES_IN_A_CELL:
            lines.append(file.readline())
            quotes += lines[-1].count('"')
        block = "".join(lines)
        if SEPARATOR in block or "\x1a" in block:
            raise _UnusualError
        yield block


def _split_columns(block: str, delimiter: str, width: int) -> list[list[str]] | None:
    """The block's trimmed cells by column, or None unless every row has `width` cells."""
    if '"' in block:
        lines = io.StringIO(block, newline="")
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return None
        if set(map(len, rows)) != {width}:
            return None
        cells = list(map(str.strip, chain.from_iterable(rows)))
        return [cells[index::width] for index in range(width)]
    if "\r" in block:
        block = block.replace("\r\n", "\n").replace("\r", "\n")
    block = block if block.endswith("\n") else block + "\n"
    # Each line end becomes a cell of its own, which shows whether the rows are equally long.
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    cells.pop()
    count = block.count("\n")
    if len(cells) != count * (width + 1) or cells[width :: width + 1] != ["\n"] * count:
        return None
    spaces = " \t\v\f\x1c\x1d\x1e\x1f".replace(delimiter, "")
    if not block.isascii() or any(space in block for space in spaces):
        cells = list(map(str.strip, cells))
    return [cells[index :: width + 1] for index in range(width)]


def _has_rows_to_skip(columns: list[list[str]], header: list[str]) -> bool:
    """Whether a row may be empty, or may repeat the header."""
    if len(header) == 1 and f"\ufeff{header[0]}" in "".join(columns[0]):
        return True
    return not any(map(all, columns)) or header[-1] in columns[-1]
