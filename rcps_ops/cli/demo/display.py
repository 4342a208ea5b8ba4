"""What the demo shows."""

from collections.abc import Iterator
from dataclasses import dataclass

from rich import box
from rich.table import Table
from rich.text import Text

from rcps_ops.cli.demo.models import DemoModel
from rcps_ops.messages import ThresholdUpdate

_BAR_CELLS = 10
_COLOURS = {"warming_up": "yellow", "certified": "green", "drifted": "red", "tracking": "cyan"}


@dataclass
class ModelRow:
    """A model's latest threshold, and the truth about what it has served."""

    model: DemoModel
    update: ThresholdUpdate | None = None
    events: int = 0
    labels: int = 0
    expected_errors: float = 0.0
    threshold_at_shift: float | None = None
    safe_end_events: int = 0
    """Counted from the shift on."""

    @property
    def threshold(self) -> float:
        initial: float = self.model.settings.get("initial_threshold", self.model.safe_end)
        return self.update.threshold if self.update else initial

    @property
    def risk(self) -> float:
        """The true risk that the mode bounds: of the threshold, or of all that was served."""
        if self.update and self.update.status == "tracking":
            return self.expected_errors / self.events
        return self.model.true_risk(self.threshold)

    def count_served(self, events: int) -> None:
        self.events += events
        self.expected_errors += events * self.model.true_risk(self.threshold)
        if self.threshold_at_shift is not None and self.threshold == self.model.safe_end:
            self.safe_end_events += events

    def shift(self) -> None:
        if self.model.shifted_scores is not None:
            self.threshold_at_shift = self.threshold
            self.model = self.model.shifted()


def changes(before: ThresholdUpdate | None, update: ThresholdUpdate) -> Iterator[str]:
    """Sentences, in rich's markup, on a new generation or a new status."""
    generation = before.generation if before else 1
    status = before.status if before else None
    if update.generation > generation:
        yield f"{update.model}: [red]drift alarm[/]. Back to the safe end, which flags everything."
    elif update.status == status:
        return
    if update.status == "certified":
        again = " again, on the new data" if update.generation > 1 else ""
        yield f"{update.model}: [green]certified[/]{again}. Labels now relax the threshold."
    elif update.status == "tracking":
        yield f"{update.model}: [cyan]tracking[/]. Labels now move the threshold both ways."


def _risk_bar(risk: float, update: ThresholdUpdate) -> Text:
    """The bar is full when the risk has used up the target."""
    target = update.target_risk
    tracks = update.status == "tracking"
    filled = min(round(_BAR_CELLS * risk / target), _BAR_CELLS)
    if risk <= target:
        colour = "green"
    elif tracks:
        colour = "yellow"  # tracking may exceed the target by its allowance
    else:
        colour = "red"
    return Text.assemble(
        ("█" * filled, colour),
        ("░" * (_BAR_CELLS - filled), "dim"),
        f" {risk:.3f} {'≤' if risk <= target else '>'} {target:.2f}",
    )


def table(rows: list[ModelRow]) -> Table:
    shown = Table("model", "status", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("events", "labels", "threshold"):
        shown.add_column(heading, justify="right")
    shown.add_column("true risk and target", no_wrap=True)
    for row in rows:
        update = row.update
        if update:
            shown.add_row(
                update.model,
                Text(update.status.replace("_", " "), _COLOURS[update.status]),
                f"{row.events:,}",
                f"{row.labels:,}",
                f"{update.threshold:.4g}",
                _risk_bar(row.risk, update),
            )
    return shown


def summary(row: ModelRow) -> str:
    update = row.update
    name = row.model.name
    if update and update.allowance is not None:
        excess = update.allowance / (row.model.settings["budget"] * row.events)
        verdict = "within" if row.risk <= update.target_risk + excess else "above"
        text = (
            f"{name}: the threshold followed the shift from {row.threshold_at_shift:.4g} to "
            f"{update.threshold:.4g}. The true risk of all that it served is {row.risk:.3f}, "
            f"{verdict} the target of {update.target_risk:g} plus an allowance of {excess:.3f}."
        )
    elif update and update.status == "certified":
        verdict = "within" if row.risk <= update.target_risk else "above"
        text = (
            f"{name}: threshold {update.threshold:.4g} is certified. Its true risk is "
            f"{row.risk:.3f}, {verdict} the target of {update.target_risk:g}."
        )
    else:
        text = f"{name}: nothing is certified yet."
    if row.threshold_at_shift is not None:
        text += f" After the shift, {row.safe_end_events:,} events were served at the safe end."
    return text
