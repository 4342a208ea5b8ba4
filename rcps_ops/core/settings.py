"""The settings of a calibrator, with their defaults. Importing them loads no calibration code."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar, get_args

from rcps_ops.core.risks.base import Risk
from rcps_ops.errors import ArgumentTypeError, ConfigError

Mode = Literal["certify", "track"]
Status = Literal["warming_up", "certified", "drifted", "tracking"]
DriftResponse = Literal["recalibrate", "alert", "off"]
MissingLabels = Literal["error", "exclude_skipped", "exclude"]

DEFAULT_BUDGET = 0.05

_Budget = TypeVar("_Budget")


def check_number(key: str, value: Any, example: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ArgumentTypeError(f"{key} must be a number, such as {example}, not {value!r}")


@dataclass(frozen=True)
class Settings:
    """What all thresholds of one model share. `Calibrator` documents each field."""

    mode: Mode = "certify"
    confidence: float = 0.95
    policy: str = "auto"
    predictor: str | None = None
    on_drift: DriftResponse = "recalibrate"
    missing_labels: MissingLabels = "error"
    max_pending: int = 10_000
    remembered_ids: int = 100_000
    segments: bool | tuple[str, ...] = False
    max_segments: int = 100
    joint_confidence: bool = False

    def __post_init__(self) -> None:
        check_number("confidence", self.confidence, "0.95")
        if not 0 < self.confidence < 1:
            raise ConfigError(
                f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence}"
            )
        choices = {"mode": Mode, "on_drift": DriftResponse, "missing_labels": MissingLabels}
        for key, kind in choices.items():
            *others, last = get_args(kind)
            if (value := getattr(self, key)) not in get_args(kind):
                raise ConfigError(f"{key} must be {', '.join(others)} or {last}, not {value!r}")
        for key in ("max_pending", "remembered_ids", "max_segments"):
            check_number(key, getattr(self, key), "1000")
            if getattr(self, key) < 1:
                raise ConfigError(f"{key} must be at least 1")

    @property
    def has_exclusions(self) -> bool:
        """Whether the risk leaves out events that get no answer."""
        return self.missing_labels in ("exclude_skipped", "exclude")

    def effective_budget(self, budget: _Budget) -> _Budget | float:
        """The policy `all` ignores a share. A rate is the annotators' capacity, so it holds."""
        return 1.0 if self.policy == "all" and isinstance(budget, Real) else budget

    @property
    def most_segments(self) -> int:
        return self.max_segments if self.segments is True else len(self.segments or ())

    def confidence_of_each(self, named_thresholds: int) -> float:
        """Bonferroni's split of α over the thresholds whose guarantees hold together."""
        parts = named_thresholds * (1 + self.joint_confidence * self.most_segments)
        return self.confidence if parts == 1 else 1 - (1 - self.confidence) / parts


@dataclass(frozen=True)
class ThresholdSettings:
    """What is particular to one of a model's thresholds."""

    risk: Risk
    initial_threshold: float | None = None
    fallback: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.risk, Risk):
            raise ArgumentTypeError(
                f"{self.risk!r} is not a risk: build one with make_risk, as in "
                'Calibrator(make_risk("false_positive", 0.1))'
            )
        low, high = self.risk.thresholds.min(), self.risk.thresholds.max()
        for key in ("initial_threshold", "fallback"):
            if (value := getattr(self, key)) is not None:
                check_number(key, value, "0.5")
                if not low <= value <= high:
                    raise ConfigError(f"{key} must be a threshold from {low:g} to {high:g}")


def check_same_inputs(thresholds: dict[str | None, ThresholdSettings]) -> None:
    """Thresholds share their labels, so they must read events and labels alike."""
    if not thresholds:
        raise ConfigError("give at least one risk")
    first, *others = (each.risk for each in thresholds.values())
    for risk in others:
        for trait in ("label_kind", "fields", "logits", "class_names"):
            if getattr(risk, trait) != getattr(first, trait):
                raise ConfigError(
                    f"the risks {first.name} and {risk.name} read different scores or labels, so "
                    "they cannot be thresholds of one model: calibrate them as two models"
                )
