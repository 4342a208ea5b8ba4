"""A period's sampled events as a CSV file."""

import csv
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TextIO

from rcps_ops.annotation.spreadsheet.export import as_cell
from rcps_ops.service.report.figures import answer_of
from rcps_ops.service.report.reading import ThresholdRecord

_COLUMNS = (
    *("model", "model_version", "name", "segment", "event_id", "time", "score", "probability"),
    *("weight", "served_threshold", "side", "reviewed", "answer", "label", "error", "success"),
)


def write_labels(records: Iterable[ThresholdRecord], file: TextIO) -> None:
    """Requests without a label have a row too, since the labelled ones alone are no fair sample."""
    writer = csv.writer(file)
    writer.writerow(_COLUMNS)
    for record in records:
        own = record.last_message
        assert own is not None
        subject = [_cell(each) for each in (own.model, own.model_version, own.name, own.segment)]
        for measure, measured in record.by_measure().items():
            for request in measured.requests:
                event = request.event
                outcome = request.outcome
                row = [
                    *subject,
                    _cell(event.event_id),
                    datetime.fromtimestamp(event.time, UTC).isoformat(timespec="milliseconds"),
                    event.score,
                    event.probability,
                    event.weight * (measure.max_weight or 1),
                    event.threshold,
                    event.side,
                    event.reviewed,
                    answer_of(request),
                ]
                if outcome and outcome.answer == "label":
                    row += [_cell(outcome.label), outcome.error, outcome.success]
                writer.writerow(row + [None] * (len(_COLUMNS) - len(row)))


def _cell(value: str | float | None) -> str | float | None:
    # A spreadsheet shows a short whole number as it is, and programs can join on it.
    is_plain = not isinstance(value, str) or re.fullmatch(r"0|[1-9][0-9]{0,10}", value)
    return value if is_plain else as_cell(str(value))
