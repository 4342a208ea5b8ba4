"""Split a large CSV file with pyarrow, which keeps no Python object for each cell.

The result is that of the plain reader. Anything unusual, and every error, is left to that reader.
"""

import re
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.io.tables.table import Cells, Table

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
_CELLS_AT_A_TIME = 4096


class ArrowText(Sequence[str]):
    """A column of text in an Arrow array."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _CELLS_AT_A_TIME):
            yield from self._array.slice(start, _CELLS_AT_A_TIME).to_pylist()

    def __getitem__(self, index: Any) -> Any:
        found = self._array[index]
        return found.to_pylist() if isinstance(index, slice) else found.as_py()

    def has(self, text: str) -> bool:
        """Whether any cell has this text in it."""
        compute = import_module("pyarrow.compute")
        return bool(compute.any(compute.match_substring(self._array, text)).as_py())

    def numbers(self, mark: str) -> Floats | None:
        """The numbers, or None unless all are plain and finite. `mark` is the decimal mark."""
        compute = import_module("pyarrow.compute")
        text = self._array if mark == "." else compute.replace_substring(self._array, mark, ".")
        try:
            parts = text.cast("float64").chunks
        except ValueError:
            return None
        # Unlike `to_numpy`, this does not import pandas, which takes longer than the whole read.
        values: Floats = np.concatenate([np.from_dlpack(part) for part in parts])
        return values if np.isfinite(values).all() else None


def read_with_arrow(
    path: Path, text: str, header: list[str], delimiter: str, notes: list[str]
) -> Table | None:
    """The table of a text whose first row is `header`, or None if the plain reader is needed."""
    try:
        arrow = import_module("pyarrow")
        csv = import_module("pyarrow.csv")
        compute = import_module("pyarrow.compute")
    except ImportError:
        return None
    if not _has_regular_quotes(text, delimiter):
        return None
    names = list(map(str, range(len(header))))
    try:
        stored = csv.read_csv(
            arrow.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, arrow.string())),
        )
    except ValueError:
        return None
    arrays = [compute.utf8_trim(column.slice(1), _SPACES) for column in stored.columns]
    is_filled = np.zeros(len(stored) - 1, np.bool_)
    for array in arrays:
        lengths = compute.binary_length(array).combine_chunks()
        is_filled |= np.from_dlpack(lengths) > 0
    if not is_filled.any():
        return None
    if not is_filled.all():
        arrays = [array.filter(is_filled) for array in arrays]
    columns = [ArrowText(array) for array in arrays]
    may_repeat_header = all(map(ArrowText.has, columns, header))
    if may_repeat_header:
        return None
    kept = [at for at, column in enumerate(columns) if header[at] or any(column)]
    cells: list[Cells] = [columns[at] for at in kept]
    row_numbers = (np.flatnonzero(is_filled) + 2).data
    return Table(path, [header[at] for at in kept], cells, row_numbers, delimiter, notes)


def _has_regular_quotes(text: str, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells. The two readers differ on any other quote."""
    ends = re.escape(delimiter) + r"\r\n"
    quoted_cell = rf'(?<![^{ends}])"[^"]*+(?:""[^"]*+)*+"(?![^{ends}])'
    return '"' not in text or bool(re.fullmatch(rf'(?:[^"]*+{quoted_cell})*+[^"]*+', text))
