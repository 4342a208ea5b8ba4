"""The `[models.NAME]` sections."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, InstanceOf, model_validator

from rcps_ops.config.values import Budget, Count, Seconds, Section, TopicName
from rcps_ops.core.calibrator import Calibrator, DriftResponse
from rcps_ops.core.risks import make_risk
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.custom import CustomRisk


class ModelConfig(Section):
    """How one model, or each model that matches a pattern, is calibrated."""

    risk: str | InstanceOf[CustomRisk]
    target_risk: float
    confidence: float = 0.95
    sets: str | None = None
    logits: bool = False
    classes: int | list[str] | None = None
    grid_size: int | None = None

    budget: Budget = 0.05
    monitor_budget: Budget | None = None
    policy: str = "auto"
    predictor: str | None = None
    seed: int | str = Field(0, repr=False)
    label_timeout: Seconds = 86_400.0
    max_pending: Count = 10_000
    requests_topic: TopicName | None = None

    on_drift: DriftResponse = "recalibrate"
    fallback: Annotated[float, Field(allow_inf_nan=False)] | None = None

    @cached_property
    def built_risk(self) -> Risk:
        return make_risk(
            self.risk,
            self.target_risk,
            sets=self.sets,
            logits=self.logits,
            classes=self.classes,
            grid_size=self.grid_size,
        )

    def calibrator_options(self) -> dict[str, Any]:
        names = ("confidence", "policy", "predictor", "on_drift", "max_pending")
        return {name: getattr(self, name) for name in names}

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        Calibrator(self.built_risk, **self.calibrator_options())
        low, high = sorted(self.built_risk.thresholds[[0, -1]])
        if self.fallback is not None and not low <= self.fallback <= high:
            raise ValueError(f"fallback must be a threshold from {low:g} to {high:g}")
        return self


def find_model(models: Mapping[str, ModelConfig], name: str) -> ModelConfig | None:
    """The section of that name, or else the first pattern that matches."""
    if name in models:
        return models[name]
    return next((model for pattern, model in models.items() if fnmatchcase(name, pattern)), None)
