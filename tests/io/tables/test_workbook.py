from datetime import datetime

import openpyxl
import pytest

from rcps_ops.io.tables import TableError, read_table


@pytest.fixture
def read(tmp_path):
    def read(hidden=(), **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "file")
        return read_table(tmp_path / "file", ["id", "name"])

    return read


def test_text_stays_text_and_rows_keep_their_numbers(read):
    rows = [["007", " 1e5 "], [], [0, False], [0.25], [datetime(2025, 1, 31), "=A1"]]
    assert list(read(data=[["Title"], [], ["id", "name"], *rows]).rows()) == [
        (4, ("007", "1e5")),
        (6, (0, False)),
        (7, (0.25, "")),
        (8, ("2025-01-31 00:00:00", "=A1")),
    ]


def test_the_worksheet_with_the_expected_columns_is_read(read):
    table = read(about=[["Notes"]], data=[["id"], [1]], old=[["id"], [2]], hidden=["old"])
    assert (table.columns, table.notes) == ([[1]], ["only the worksheet 'data' is read"])


def test_two_worksheets_of_data_are_refused(read):
    with pytest.raises(TableError, match="'train', 'test' could each hold the data"):
        read(train=[["id"], [1]], test=[["id"], [2]])


def test_an_empty_or_damaged_workbook_is_refused(read, tmp_path):
    with pytest.raises(TableError, match="is empty"):
        read()
    (tmp_path / "file").write_bytes((tmp_path / "file").read_bytes()[:-40])
    with pytest.raises(TableError, match="xlsx file is damaged"):
        read_table(tmp_path / "file")
