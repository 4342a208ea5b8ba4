"""Write requests or errors as a CSV or `.xlsx` file that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rcps_ops.annotation.answers import Address, WrittenLabel
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.annotation.open_requests import OpenRequests, as_text
from rcps_ops.annotation.spreadsheet.workbook import as_workbook
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.errors import RcpsOpsError
from rcps_ops.messages import LabelRequest

COLUMNS = (
    *("request_id", "model", "model_version", "event_id", "deadline"),
    *("payload", "label", "answer_with", "segment"),
)
CURRENT_LABEL = "current_label"
"""The column that only a sheet of errors has."""
GIVE_UP = "skip"

_LONGEST_CELL = 32_000  # Excel spills a cell of over 32,767 UTF-16 units into the next row
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_STAYS_TEXT = re.compile(
    rf"(?!(true|false)\s*$|{_MONTH}[\W\d]*\d[\W\d]*$|sep=)([^\W\d]|[\[{{]|$)", re.IGNORECASE
)
_FORMULA_AFTER_A_BREAK = re.compile(r"([;\t\r\n])(?=[ \"]*[=+\-@])")
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _fitted(text: str) -> str:
    """Text that fits one cell, without the characters that a spreadsheet cannot hold."""
    text = _UNWRITABLE.sub("\ufffd", text)
    kept = text.encode("utf-16-le")[: 2 * _LONGEST_CELL].decode("utf-16-le", "ignore")
    if len(kept) < len(text):
        return f"{kept} [cut: {len(text) - len(kept):,} more characters]"
    return text


def as_cell(text: str) -> str:
    """A CSV cell that a spreadsheet will not take for a formula, a number or a date.

    A spreadsheet that expects semicolons splits a cell at them, so the parts are guarded too.

    >>> [as_cell(text) for text in ("hello", "=1+1", "007", "MARCH1", "a;=1+1")]
    ['hello', "'=1+1", "'007", "'MARCH1", "a;'=1+1"]
    """
    text = _fitted(_FORMULA_AFTER_A_BREAK.sub(r"\1'", text))
    return text if _STAYS_TEXT.match(text) else f"'{text}"


def row_id(request: LabelRequest | Address) -> str:
    """A request's id in a sheet. The prefix keeps a hexadecimal id from passing for a number."""
    return as_cell(f"req-{request.request_id}".strip())


def export_requests(open_requests: OpenRequests, path: Path) -> int:
    """Write a row for each open request, and return the number of rows."""
    open_requests.catch_up()
    requests = list(open_requests.to_ask())
    parsers = [open_requests.parser(request.model) for request in requests]
    deadlines = [request.deadline for request in requests]
    _write(path, COLUMNS, list(map(_row, requests, deadlines, parsers)), parsers)
    return len(requests)


def export_errors(
    open_requests: OpenRequests, deadlines: Mapping[tuple[str, int], float], path: Path
) -> int:
    """Write a row for each event in `deadlines`, by model and hashed id. Gives their number.

    An event whose label is no longer on the topic has no row, since the hash does not give its id.
    """
    requests: dict[tuple[str, int], LabelRequest] = {}
    labels: dict[tuple[str, int], WrittenLabel] = {}
    for found in open_requests.history():
        message = found.message if isinstance(found, WrittenLabel) else found
        event = message.model, int(text_keys([message.event_id])[0])
        if event not in deadlines:
            continue
        if isinstance(found, LabelRequest):
            requests[event] = found
        elif found.message.label is not None:
            labels[event] = max(found, labels.get(event, found), key=lambda each: each.written_at)
    rows = []
    parsers = []
    for event in sorted(labels, key=deadlines.__getitem__):
        label = labels[event].message
        parser = open_requests.parser(label.model)
        deadline = datetime.fromtimestamp(deadlines[event], UTC)
        row = _row(requests.get(event) or Address.of(label), deadline, parser)
        rows.append([*row, _as_typed(label.label, parser)])
        parsers.append(parser)
    _write(path, (*COLUMNS, CURRENT_LABEL), rows, parsers)
    return len(rows)


def _as_typed(label: Any, parser: LabelParser) -> str:
    if parser.kind == "yes_no" and not parser.classes:
        return "yes" if label else "no"
    return as_text(label)


def _write(
    path: Path, header: Sequence[str], rows: list[list[str]], parsers: list[LabelParser]
) -> None:
    """Write a new file. An existing one may hold answers, so it is never replaced."""
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise RcpsOpsError(f"cannot write {path.suffix} files: end the name in .xlsx or .csv")
    if path.suffix.lower() == ".xlsx":
        numeric = {(index, "label") for index, each in enumerate(parsers) if each.kind == "number"}
        content = as_workbook(header, [list(map(_fitted, row)) for row in rows], numeric)
    else:
        content = _as_csv(header, rows)
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise RcpsOpsError(f"{path} exists, and may hold answers: choose a new name") from None
    except OSError as error:
        raise RcpsOpsError(f"cannot write {path}: {error.strerror}") from None


def _row(request: LabelRequest | Address, deadline: datetime, parser: LabelParser) -> list[str]:
    payload = None
    segment = None
    if isinstance(request, LabelRequest):
        payload = request.payload
        segment = request.segment
    return [
        row_id(request),
        request.model,
        request.model_version or "",
        request.event_id,
        f"{deadline:%Y-%m-%d %H:%M %Z}",
        as_text(payload),
        "",
        f"{parser.hint}; or {GIVE_UP}",
        segment or "",
    ]


def _as_csv(header: Sequence[str], rows: list[list[str]]) -> bytes:
    text = io.StringIO(newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerows([header, *(map(as_cell, row) for row in rows)])
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel assumes a legacy code page
