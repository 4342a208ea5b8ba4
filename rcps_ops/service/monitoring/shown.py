"""A threshold's report as status, the page and the metrics all show it."""

from dataclasses import dataclass, replace
from typing import Any, get_args

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.settings import Status
from rcps_ops.dataflow.processor.report import ModelReport
from rcps_ops.presentation.allowance import PresentLimit, present_limit
from rcps_ops.presentation.wording import Target, stated_target

STATUSES: tuple[str, ...] = (*get_args(Status), "held")
HELD_WORDS = {"pin": "pinned", "limit": "limited"}

_FROM_ANSWERS = (
    *("estimated_risk", "estimated_risk_interval", "safe_side_share_at_target"),
    "flagged_share_at_target",
    *("served_risk", "risk_bound", "settled_risk_bound", "before_alarm", "denominator_share"),
)


@dataclass(frozen=True, kw_only=True)
class ShownReport(ModelReport):
    """A report with its model's section, and without the figures that would mislead."""

    model: ModelConfig

    @property
    def status(self) -> str:
        """The topic has no status for a held threshold, as older subscribers would refuse one."""
        return "held" if self.progress.held_by else self.update.status

    @property
    def is_own(self) -> bool:
        """Whether this is the model's own threshold, with no name and for all events."""
        return self.update.name is None and self.update.segment is None

    @property
    def is_tracking(self) -> bool:
        return self.model.mode == "track"

    @property
    def is_weighted(self) -> bool:
        return self.model.max_weight is not None

    @property
    def target(self) -> Target:
        return stated_target(self.risk, is_weighted=self.is_weighted)

    @property
    def serves_safe_end(self) -> bool:
        return bool(self.update.threshold == self.risk.thresholds[-1])

    @property
    def has_biased_exclusion(self) -> bool:
        """Whether the risk leaves out unanswered events, though answers depend on the outcome."""
        return self.progress.answer_bias is not None and self.update.excluded_share is not None

    @property
    def flagged_share_at_target(self) -> float | None:
        if self.progress.estimated_risk is None:
            return None
        return self.progress.flagged_share_at_target

    @property
    def limit(self) -> PresentLimit | None:
        """What tracking promises now. None in certify, while paused or held, and after a fault."""
        if self.paused or self.progress.is_in_doubt:
            return None
        return present_limit(
            self.risk,
            self.progress,
            self.model.budget,
            self.model.horizon_length,
            has_exclusions=self.update.excluded_share is not None,
            is_segment=self.update.segment is not None,
            max_weight=self.model.max_weight,
        )


def as_configured(report: ModelReport, config: Config) -> ShownReport:
    """`as_shown` for a report of the running service."""
    model = find_model(config.models, report.update.model)
    assert model is not None  # Only a configured model has a processor.
    return as_shown(report, model)


def as_shown(report: ModelReport, model: ModelConfig) -> ShownReport:
    shown = ShownReport(**vars(report), model=model)
    hidden: list[str] = []
    if shown.has_biased_exclusion:
        hidden += _FROM_ANSWERS
    elif report.progress.answer_bias == "one_class":
        # The bounds hold, since they count each unanswered request as an error.
        hidden += ["served_risk"]
    if report.progress.held_by:
        hidden += ["allowance", "allowance_used"]
    if not shown.is_weighted:
        hidden += ["cut_weight_share"]  # The state keeps it from an earlier configuration.
    unknown: dict[str, Any] = dict.fromkeys(hidden)
    return replace(shown, progress=replace(report.progress, **unknown))
