"""The status as a table for people, and as JSON for programs."""

import json
from dataclasses import asdict

from rich.console import Console, Group
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from rcps_ops.messages import model_key
from rcps_ops.monitoring.diagnosis import span
from rcps_ops.monitoring.status import ModelStatus, ServiceStatus
from rcps_ops.monitoring.text import printable

_HEALTHY = ("collecting", "converged")
_FIGURES = ("threshold", "risk", "target", "events", "labels", "pending", "timed out")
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
    table = Table(box=None, pad_edge=False, padding=(0, 1 if width >= 120 else 0, 0, 1))
    table.add_column("model", overflow="fold")
    table.add_column("status", overflow="fold")
    for heading in _FIGURES:
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("why", overflow="fold")
    notes = []
    for model in status.models:
        name = printable(model_key(model.model, model.model_version))
        obstacles = [why for why in model.why if why.reason not in _HEALTHY]
        reasons = ", ".join(why.reason.replace("_", " ") for why in model.why)
        cells = map(Text, (name, *_cells(model)))
        table.add_row(*cells, Text(reasons, "yellow" if obstacles else ""))
        notes += [
            Text(f"{name}: {why.reason.replace('_', ' ')}. {why.detail}") for why in obstacles
        ]
    return Group(_headline(status), Padding(table, (1, 0), expand=False), *notes)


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
    status = (model.status or "-").replace("_", " ") + (" (fallback)" if model.fallback else "")
    # A threshold keeps all its digits: 0.9999999 is not 1.
    numbers = ((model.threshold, ".15g"), (model.estimated_risk, ".2g"), (model.target_risk, "g"))
    counts = (model.events, model.labels, model.pending, model.timed_out)
    return [
        status,
        *("-" if value is None else format(value, form) for value, form in numbers),
        *(f"{count:,}" for count in counts),
    ]
