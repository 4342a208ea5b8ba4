"""Excel's `.xlsx`. Text stays text, numbers stay numbers, and no formula is ever evaluated."""

import io
import re
import warnings
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from rcps_ops.errors import import_extra
from rcps_ops.io.tables.header import SAMPLED_ROWS, find_header, gather_rows
from rcps_ops.io.tables.table import Table, TableError, name_key, quoted, refuse_scattered

_Rows = dict[int, list[Any]]
"""The rows of a worksheet that are not empty, by row number."""
_FilledCells = dict[int, dict[int, Any]]
"""The cells that are not empty, by the numbers of their row and their column."""

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_workbook(path: Path, content: bytes, expected: Collection[str]) -> Table:
    """Read the visible worksheet whose header has the most of the `expected` names."""
    sheets = _read_sheets(path, content)
    if not sheets:
        raise TableError(f"{path} is empty")
    headers = {
        title: find_header(
            {number: list(map(str, row)) for number, row in islice(rows.items(), SAMPLED_ROWS)},
            expected,
        )
        for title, rows in sheets.items()
    }
    most = max(fit.expected_names for fit, _ in headers.values())
    title, *rivals = (title for title, (fit, _) in headers.items() if fit.expected_names == most)
    if rivals and most:
        raise TableError(
            f"{path}: the worksheets {quoted([title, *rivals])} could each hold the data. "
            "Hide or delete all but one"
        )
    notes = [f"only the worksheet {title!r} is read"] if len(sheets) > 1 else []
    header_number = _last_header_row(sheets[title], headers[title][1], expected)
    table = gather_rows(path, sheets[title].items(), header_number, None, notes)
    return replace(table, worksheet=title)


def _last_header_row(rows: _Rows, number: int, expected: Collection[str]) -> int:
    """The number of the header's last row, as its cells may be merged down over several."""
    wanted = set(map(name_key, expected))
    names = {at: cell for at, cell in enumerate(rows[number]) if name_key(str(cell)) in wanted}
    while (
        names and number + 1 in rows and names.items() <= dict(enumerate(rows[number + 1])).items()
    ):
        number += 1
    return number


def _read_sheets(path: Path, content: bytes) -> dict[str, _Rows]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, not values.
            results, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            sheets = {
                sheet.title: _filled_cells(sheet, formulas[sheet.title])
                for sheet in results.worksheets
                if sheet.sheet_state == "visible"
            }
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise TableError(f"{path}: this .xlsx file is damaged ({error})") from None
    return {title: _as_rows(path, cells) for title, cells in sheets.items() if cells}


def _filled_cells(results: Any, formulas: Any) -> _FilledCells:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would hide rows.
    rows = {}
    for number, (saved, typed) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        values = enumerate(map(_value, saved, typed), 1)
        cells = {column: value for column, value in values if value != ""}
        if cells:
            rows[number] = cells
    _fill_merged(results, rows)
    return rows


def _fill_merged(sheet: Any, rows: _FilledCells) -> None:
    """Copy the value of each merged cell, which only its first row stores, to its other rows."""
    boundaries = import_extra("openpyxl.utils", "xlsx").range_boundaries
    with sheet._get_source() as source:  # In its streaming mode, openpyxl lists no merged cells.
        ranges = _MERGED.findall(source.read())
    last_row = max(rows, default=0)
    for cells in ranges:
        column, top, _, bottom = boundaries(cells.decode())
        if column in rows.get(top, ()):
            for number in filter(rows.__contains__, range(top + 1, min(bottom, last_row) + 1)):
                rows[number][column] = rows[top][column]


def _as_rows(path: Path, cells: _FilledCells) -> _Rows:
    """Rows of one length. Empty columns are left out, so a stray cell far away costs nothing."""
    columns = sorted(set().union(*cells.values()))
    refuse_scattered(path, len(cells), len(columns), sum(map(len, cells.values())))
    return {number: [row.get(column, "") for column in columns] for number, row in cells.items()}


def _value(saved: Any, typed: Any) -> Any:
    """A cell's value. A formula with no saved result stays as text, so it is not seen as empty."""
    value = saved.value
    if value is None:
        is_unevaluated = typed.data_type == "f" and saved.data_type == "n"
        return str(getattr(typed.value, "text", typed.value)) if is_unevaluated else ""
    return value if isinstance(value, int | float) else str(value).strip()
