"""Excel's `.xlsx`. Text stays text, numbers stay numbers, and no formula is ever evaluated."""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from rcps_ops.errors import import_extra
from rcps_ops.io.tables.header import SAMPLED_ROWS, find_header, gather_rows
from rcps_ops.io.tables.table import Table, TableError, listed

_Rows = dict[int, list[Any]]
"""The rows of a worksheet that are not empty, by row number."""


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
            f"{path}: the worksheets {listed([title, *rivals])} could each hold the data. "
            "Hide or delete all but one"
        )
    notes = [f"only the worksheet {title!r} is read"] if len(sheets) > 1 else []
    table = gather_rows(path, sheets[title].items(), headers[title][1], None, notes)
    return replace(table, worksheet=title)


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
                sheet.title: _read_rows(sheet, formulas[sheet.title])
                for sheet in results.worksheets
                if sheet.sheet_state == "visible"
            }
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise TableError(f"{path}: this .xlsx file is damaged ({error})") from None
    return {title: rows for title, rows in sheets.items() if rows}


def _read_rows(results: Any, formulas: Any) -> _Rows:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would hide rows.
    rows = {}
    for number, (saved, typed) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        cells = list(map(_value, saved, typed))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows[number] = cells
    width = max(map(len, rows.values()), default=0)
    return {number: cells + [""] * (width - len(cells)) for number, cells in rows.items()}


def _value(saved: Any, typed: Any) -> Any:
    """A cell's value. A formula with no saved result stays as text, so it is not seen as empty."""
    value = saved.value
    if value is None:
        is_unevaluated = typed.data_type == "f" and saved.data_type == "n"
        return str(getattr(typed.value, "text", typed.value)) if is_unevaluated else ""
    return value if isinstance(value, int | float) else str(value).strip()
