"""Write rows as an `.xlsx` workbook in which every cell is text, and none is a formula."""

import io
import re
from collections.abc import Collection, Sequence

from rcps_ops.errors import import_extra

_TEXT_FORMAT = "@"
_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel would show _x0041_ as the letter A
_WIDTHS = {"payload": 70, "answer_with": 40}
_DEFAULT_WIDTH = 20


def as_workbook(
    header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[tuple[int, str]]
) -> bytes:
    """`numeric` has the row index and column name of each empty cell that awaits a number.

    Excel reads what is typed there by the user's own locale. Everywhere else it keeps what is
    typed as text, so that it cannot turn the class 007 into 7, or 1-2 into a date.
    """
    openpyxl = import_extra("openpyxl", "xlsx")
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    sheet.title = "requests"
    sheet.freeze_panes = "A2"
    wrapped = openpyxl.styles.Alignment(wrap_text=True, vertical="top")
    for index, row in enumerate([header, *rows], start=-1):
        for column, (name, text) in enumerate(zip(header, row, strict=True), start=1):
            cell = sheet.cell(index + 2, column)
            cell.alignment = wrapped
            if text:
                cell.value = _ESCAPE.sub("_x005F_", text)
                # openpyxl takes "=1" for a formula. The prefix keeps it text after an edit too.
                cell.data_type = "s"
                cell.quotePrefix = True
            elif (index, name) not in numeric:
                cell.number_format = _TEXT_FORMAT
    for cell in sheet[1]:
        sheet.column_dimensions[cell.column_letter].width = _WIDTHS.get(cell.value, _DEFAULT_WIDTH)
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()
