"""Read the answers in an exported sheet, and publish them: all, or none if any is unclear."""

import json
import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rcps_ops._util.containers import as_plain
from rcps_ops.annotation.answers import Address, Answers
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.annotation.open_requests import Item, OpenRequests, is_overdue, item_of
from rcps_ops.annotation.spreadsheet.export import COLUMNS, CURRENT_LABEL, GIVE_UP, row_id
from rcps_ops.core.inputs.values import shown
from rcps_ops.io.tables import Table, TableError, cells, read_table
from rcps_ops.messages import LabelRequest


class Sheet:
    """A filled-in sheet. Only request_id and label are read, so the other columns may change."""

    def __init__(self, path: Path) -> None:
        table = read_table(path, COLUMNS)
        self.table = table
        self.saved_at = path.stat().st_mtime
        self.lists_errors = table.find(CURRENT_LABEL) is not None
        self._id_column = _column(table, "request_id")
        self._label_column = _column(table, "label")
        self.ids = [_text(cell).casefold() for cell in table.columns[self._id_column]]
        self._values = list(map(cells.plain_value, table.columns[self._label_column]))
        self._texts = list(map(_text, self._values))

    def read(
        self,
        requests: dict[str, LabelRequest | Address],
        open_requests: OpenRequests,
        wanted: ModelFilter,
    ) -> tuple[dict[str, Any], Counter[str]]:
        """The labels by row id, and how many rows gave none, by the reason."""
        passed: Counter[str] = Counter()
        faults: dict[int, TableError] = {}
        parsers: dict[int, LabelParser] = {}
        for row, (name, text) in enumerate(zip(self.ids, self._texts, strict=True)):
            request = requests.get(name)
            parser = open_requests.parser(request.model) if request else None
            if not text or (cells.is_missing(text) and not (parser and parser.names_a_class(text))):
                passed["Left blank"] += 1
            elif request is None or parser is None:
                reason = f"no request on the topics is {shown(name)}: restore it, or clear the row"
                faults[row] = self.table.error(reason, row, self._id_column)
            elif wanted.find(request.model):
                parsers[row] = parser
            else:
                passed["Of other models"] += 1

        labels: dict[str, Any] = {}
        numbers = self._numbers([row for row in parsers if parsers[row].kind == "number"], faults)
        for row, parser in parsers.items():
            if row in faults:
                continue
            try:
                label = self._label(parser, self._texts[row], numbers.get(row))
                if labels.setdefault(self.ids[row], label) != label:
                    raise ValueError("an earlier row gives this request another label")
            except ValueError as error:
                faults[row] = self.table.error(str(error), row, self._label_column)
        if faults:
            lines = [str(faults[row]) for row in sorted(faults)]
            raise TableError("\n  ".join(["nothing was sent. Fix these rows:", *lines]))
        return labels, passed

    @staticmethod
    def _label(parser: LabelParser, text: str, number: float | None) -> Any:
        if not parser.names_a_class(text):
            if text.casefold() == GIVE_UP:
                return None
            if text.startswith(("=", "#")) and not parser.classes and parser.kind != "yes_no":
                raise ValueError(f"{shown(text)} looks like a formula or its error")
            text = text.removeprefix("'")
        return parser.read(text) if number is None else parser.check(number)

    def _numbers(self, rows: list[int], faults: dict[int, TableError]) -> dict[int, float]:
        """The numbers in these rows. Only the other labels settle the decimal mark of 1,234."""
        rows = [row for row in rows if self._texts[row].casefold() != GIVE_UP]

        try:
            return self._read_numbers(rows, self.table.delimiter)
        except TableError as error:
            found = self._number_faults(rows)
            faults.update(found or {-1: error})
            return dict.fromkeys(rows, 0.0)  # never sent, since there is a fault

    def _number_faults(self, rows: list[int]) -> dict[int, TableError]:
        """Read each row apart from the others, since reading a column stops at its first fault."""
        unambiguous: dict[str, int] = {}  # one row for each pattern of digits and marks
        for row in rows:
            with suppress(TableError):
                self._read_numbers([row], ";")  # with semicolons, no decimal mark is assumed
                unambiguous.setdefault(re.sub(r"\d+", "0", self._texts[row]), row)
        faults = {}
        for row in rows:
            try:
                self._read_numbers([row, *unambiguous.values()], self.table.delimiter)
            except TableError as error:
                faults[row] = error
        return faults

    def _read_numbers(self, rows: list[int], delimiter: str | None) -> dict[int, float]:
        # A stored number stays one. As text, 1.234 would be 1234 beside a typed 2,5.
        values: list[float | str] = []
        for row in rows:
            stored = self._values[row]
            values.append(stored if type(stored) is float else self._texts[row].removeprefix("'"))
        column = replace(
            self.table,
            header=[self.table.header[self._label_column]],
            columns=[values],
            row_numbers=[self.table.row_numbers[row] for row in rows],
            delimiter=delimiter,
        )
        return dict(zip(rows, cells.numbers(column, 0).tolist(), strict=True))


def _column(table: Table, name: str) -> int:
    found = table.find(name)
    if found is None:
        raise table.lacks(f"column {name!r}", "Start from a file that `labels export` wrote")
    return found


def _text(cell: Any) -> str:
    """A cell as it would be typed, also from a format that stores values."""
    value = cells.plain_value(cell)
    if isinstance(value, str):
        return value
    return "" if cells.is_missing(value) else json.dumps(value, default=as_plain)


def import_labels(open_requests: OpenRequests, sheet: Sheet, wanted: ModelFilter) -> dict[str, int]:
    """Publish the sheet's new answers, and return counts of rows by what became of them."""
    ids = set(sheet.ids)
    requests: dict[str, LabelRequest | Address] = {}
    published: dict[Item, Answers] = {}
    for found in open_requests.history():
        if isinstance(found, LabelRequest):
            request: LabelRequest | Address = found.model_copy(update={"payload": None})
        else:
            request = Address.of(found.message)
        name = row_id(request).casefold()
        if name in ids:
            requests[name] = request
            published.setdefault(item_of(request), Answers())
        if not isinstance(found, LabelRequest) and item_of(request) in published:
            published[item_of(request)].add(found)

    open_requests.withdrawn.catch_up()
    labels, counts = sheet.read(requests, open_requests, wanted)
    answers = []
    for name, label in labels.items():
        request = requests[name]
        earlier = published[item_of(request)]
        # An annotator's sheet is saved again as it fills up, so it looks newer than it is. It
        # must not undo a correction that came from a sheet of errors.
        is_outranked = earlier.is_checked and not sheet.lists_errors
        changed_at = -math.inf if is_outranked else sheet.saved_at
        if not earlier.lacks(label, changed_at):
            counts["Sent before"] += 1
            continue
        answers.append((request, label))
        outcome = _outcome(open_requests, request, label, earlier)
        if outcome:
            counts[outcome] += 1
    open_requests.answer(answers, are_checked=sheet.lists_errors)
    return {"Labels sent": len(answers), **counts}


def _outcome(
    open_requests: OpenRequests, request: LabelRequest | Address, label: Any, earlier: Answers
) -> str | None:
    """What the service will make of a label, unless it simply counts."""
    model = open_requests.model_filter.find(request.model)
    assert model is not None
    is_late = isinstance(request, LabelRequest) and is_overdue(request)
    if isinstance(request, LabelRequest) and request in open_requests.withdrawn:
        return "Sent, but the request was withdrawn after a drift alarm or a reset"
    if earlier.has_label:
        if model.corrections and not is_late and label is not None:
            return "Sent as corrections"
        # Only the service knows whether it refused the earlier label, or is still waiting.
        return "Sent, but an earlier label stands if it was usable"
    if is_late and model.missing_labels == "negative":
        return "Sent, but past the deadline, at which silence counted as negative"
    return "Sent, but past the deadline" if is_late else None
