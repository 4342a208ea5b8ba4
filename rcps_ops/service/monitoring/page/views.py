"""A process's reports, grouped by model version, with their diagnoses."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.processor.report import Counters, ModelReport
from rcps_ops.messages import model_key
from rcps_ops.service.monitoring.diagnosis import Diagnosis, diagnose
from rcps_ops.service.monitoring.shown import ShownReport, as_configured


class ThresholdView(NamedTuple):
    """One threshold's report, and why the threshold stands where it does."""

    report: ShownReport
    diagnoses: list[Diagnosis]

    @property
    def needs_attention(self) -> bool:
        has_drifted = self.report.update.status == "drifted"
        return has_drifted or any(why.is_problem for why in self.diagnoses)


@dataclass(frozen=True)
class ModelView:
    """One model version, with all its named thresholds and segments."""

    key: str
    config: ModelConfig
    thresholds: list[ThresholdView]

    @property
    def counters(self) -> Counters:
        return self.thresholds[0].report.counters

    @property
    def needs_attention(self) -> bool:
        return any(each.needs_attention for each in self.thresholds)

    @property
    def overall(self) -> list[ThresholdView]:
        """The thresholds over all events."""
        return [each for each in self.thresholds if each.report.update.segment is None]

    def segments_of(self, overall: ThresholdView) -> list[ThresholdView]:
        """The thresholds of the same name for each segment. Those with a problem come first."""
        name = overall.report.update.name
        same_name = (each for each in self.thresholds if each.report.update.name == name)
        return sorted(
            (each for each in same_name if each is not overall),
            key=lambda each: (not each.needs_attention, each.report.update.segment),
        )


def group_by_model(reports: Iterable[ModelReport]) -> dict[str, list[ModelReport]]:
    models: dict[str, list[ModelReport]] = {}
    for report in reports:
        key = model_key(report.update.model, report.update.model_version)
        models.setdefault(key, []).append(report)
    return models


def view_of(key: str, reports: list[ModelReport], config: Config, now: float) -> ModelView:
    shown = [as_configured(each, config) for each in reports]
    quiet_after = config.monitoring.quiet_after
    thresholds = [ThresholdView(each, diagnose(each, now, quiet_after)) for each in shown]
    return ModelView(key, shown[0].model, thresholds)
