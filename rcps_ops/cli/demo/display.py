"""What the demo shows."""

from dataclasses import dataclass

from rich import box
from rich.table import Table
from rich.text import Text

from rcps_ops.cli.demo.models import DemoModel
from rcps_ops.messages import ThresholdUpdate

_BAR_CELLS = 12
_COLOURS = {"warming_up": "yellow", "certified": "green", "drifted": "red"}


@dataclass(frozen=True)
class ModelRow:
    model: DemoModel
    update: ThresholdUpdate
    events: int
    labels: int

    @property
    def risk(self) -> float:
        return self.model.true_risk(self.update.threshold)

    @property
    def is_safe(self) -> bool:
        return self.risk <= self.update.target_risk


def _risk_bar(standing: ModelRow) -> Text:
    """The bar is full when the risk has used up the target."""
    target = standing.update.target_risk
    filled = min(round(_BAR_CELLS * standing.risk / target), _BAR_CELLS)
    return Text.assemble(
        ("█" * filled, "green" if standing.is_safe else "red"),
        ("░" * (_BAR_CELLS - filled), "dim"),
        f" {standing.risk:.3f} {'≤' if standing.is_safe else '>'} {target:.2f}",
    )


def table(standings: list[ModelRow]) -> Table:
    shown = Table("model", "status", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("events", "labels", "threshold"):
        shown.add_column(heading, justify="right")
    shown.add_column("true risk against target", no_wrap=True)
    for standing in standings:
        update = standing.update
        shown.add_row(
            update.model,
            Text(update.status.replace("_", " "), _COLOURS[update.status]),
            f"{standing.events:,}",
            f"{standing.labels:,}",
            f"{update.threshold:.4g}",
            _risk_bar(standing),
        )
    return shown


def summary(standing: ModelRow) -> str:
    update = standing.update
    spent = f"{standing.labels:,} labels for {standing.events:,} events"
    if update.status != "certified":
        return f"{update.model}: nothing is certified yet, after {spent}."
    return (
        f"{update.model}: threshold {update.threshold:.4g} is certified, from {spent}. Its true "
        f"{update.risk} is {standing.risk:.3f}, {'within' if standing.is_safe else 'above'} "
        f"the target of {update.target_risk:g}."
    )
