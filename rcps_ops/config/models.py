"""The `[models.NAME]` sections."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from rcps_ops.config.risk import RiskConfig
from rcps_ops.config.values import Budget, Count, Seconds, TopicName
from rcps_ops.core.calibrator import Calibrator, DriftResponse
from rcps_ops.messages import Segment


class ModelConfig(RiskConfig):
    """How one model, or each model that matches a pattern, is calibrated."""

    mode: Literal["certify", "track"] = "certify"
    confidence: float = 0.95
    segments: bool | list[Segment] = False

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
