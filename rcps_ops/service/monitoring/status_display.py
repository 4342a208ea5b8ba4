"""The status as a table for people, and as JSON for programs."""

import json
from dataclasses import asdict

from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from rcps_ops._util.text import printable
from rcps_ops.messages import model_key
from rcps_ops.service.monitoring.diagnosis import span
from rcps_ops.service.monitoring.status import ModelStatus, ServiceStatus

_HEALTHY = ("collecting", "converged")
_HEADINGS = (
    *("model", "status", "threshold", "risk", "target"),
    *("events", "labels", "pending", "timed out", "why"),
)
_WIDE = 120
_ROOMY = 1000  # a pipe gets lines that are not wrapped


def as_json(status: ServiceStatus) -> str:
    document = asdict(status)
    for model in document["models"]:
        model["why"] = [why._asdict() for why in model["why"]]
    return json.dumps(document)


def make_console() -> Console:
    console = Console()
    return console if console.is_terminal else Console(width=_ROOMY)


def as_table(status: ServiceStatus, width: int) -> Group:
    """Every cell is `Text`, since rich would read a plain string as markup."""
    # A narrow terminal does without two columns. The notes below the table still say why.
    headings = _HEADINGS if width >= _WIDE else [h for h in _HEADINGS if h not in ("events", "why")]
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(
            heading,
            justify="left" if heading in ("model", "status", "why") else "right",
            no_wrap=heading not in ("model", "why"),
            overflow="fold",
        )
    notes = []
    for model in status.models:
        cells = dict(zip(_HEADINGS, _cells(model), strict=True))
        table.add_row(*(Text(cells[heading]) for heading in headings))
        notes += [
            Text.assemble((f"{cells['model']}: {_words(why.reason)}. ", "bold"), why.detail)
            for why in model.why
            if why.reason not in _HEALTHY or "why" not in headings
        ]
    return Group(_headline(status), Text(), table, Text(), *notes)


def _words(code: str) -> str:
    return code.replace("_", " ")


def _headline(status: ServiceStatus) -> Text:
    age = span(status.checkpoint_age_seconds)
    if status.running:
        return Text(f"The service is running. Its last checkpoint was {age} ago.")
    return Text(
        f"The service is not running. This is its last checkpoint, from {age} ago. "
        "Its thresholds stay published, but nothing is watching for drift.",
        "red",
    )


def _cells(model: ModelStatus) -> list[str]:
    status = _words(model.status or "-") + (" (fallback)" if model.fallback else "")
    # A threshold keeps all its digits: 0.9999999 is not 1.
    numbers = ((model.threshold, ".15g"), (model.estimated_risk, ".2g"), (model.target_risk, "g"))
    counts = (model.events, model.labels, model.pending, model.timed_out)
    return [
        printable(model_key(model.model, model.model_version)),
        status,
        *("-" if value is None else format(value, form) for value, form in numbers),
        *(f"{count:,}" for count in counts),
        ", ".join(_words(why.reason) for why in model.why),
    ]
