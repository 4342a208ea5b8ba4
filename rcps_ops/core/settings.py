"""The settings of a calibrator, with their defaults. Importing them loads no calibration code."""

import math
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from rcps_ops.core.risks.base import Risk
from rcps_ops.errors import ArgumentTypeError, ConfigError

Mode = Literal["certify", "track"]
Status = Literal["warming_up", "certified", "drifted", "tracking"]
DriftResponse = Literal["recalibrate", "alert", "off"]
MissingLabels = Literal["error", "exclude_skipped", "exclude", "negative"]
Reviewed = Literal["flagged", "review"]

DEFAULT_BUDGET = 0.05
_SHARED_TRAITS = (
    "label_kind",
    "fields",
    "logits",
    "lower_is_positive",
    "class_names",
    "synonyms",
    "skip_labels",
)
_REVIEWED_PER_PENDING = 25

_Budget = TypeVar("_Budget")


def from_percentage(value: Any) -> Any:
    """Text such as "5%" as a number. Any other value is left as it is."""
    if isinstance(value, str) and value.strip().endswith("%"):
        with suppress(ArithmeticError):
            return float(Decimal(value.strip()[:-1]) / 100)
    return value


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
    reviewed: Reviewed | None = None
    corrections: bool = False
    max_weight: float | None = None

    def __post_init__(self) -> None:
        check_number("confidence", self.confidence, "0.95")
        if not 0 < self.confidence < 1:
            raise ConfigError(
                f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence}"
            )
        choices = {"mode": Mode, "on_drift": DriftResponse, "missing_labels": MissingLabels}
        for key, kind in choices.items():
            *others, last = get_args(kind)
            value = getattr(self, key)
            if value not in get_args(kind):
                raise ConfigError(f"{key} must be {', '.join(others)} or {last}, not {value!r}")
        if self.reviewed not in (None, *get_args(Reviewed)):
            raise ConfigError(f"reviewed must be flagged or review, not {self.reviewed!r}")
        if self.max_weight is not None:
            check_number("max_weight", self.max_weight, "10000")
            if not 0 < self.max_weight < math.inf:
                raise ConfigError(f"max_weight must be above 0, not {self.max_weight}")
        for key in ("max_pending", "remembered_ids", "max_segments"):
            check_number(key, getattr(self, key), "1000")
            if getattr(self, key) < 1:
                raise ConfigError(f"{key} must be at least 1")

    @property
    def has_exclusions(self) -> bool:
        """Whether the risk leaves out events that get no answer."""
        return self.missing_labels in ("exclude_skipped", "exclude")

    @property
    def waits_for_deadlines(self) -> bool:
        """Whether a request stays open until its deadline, even if it has an answer."""
        return self.corrections or self.missing_labels == "negative"

    @property
    def max_reviewed(self) -> int:
        """The room for reviewed events whose label is not yet final."""
        return _REVIEWED_PER_PENDING * self.max_pending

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
    threshold_range: tuple[float, float] | None = None
    max_flagged_share: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.risk, Risk):
            raise ArgumentTypeError(
                f"{self.risk!r} is not a risk: build one with make_risk, as in "
                'Calibrator(make_risk("false_positive", 0.1))'
            )
        low = self.risk.thresholds.min()
        high = self.risk.thresholds.max()
        for key in ("initial_threshold", "fallback"):
            value = getattr(self, key)
            if value is not None:
                check_number(key, value, "0.5")
                if not low <= value <= high:
                    raise ConfigError(f"{key} must be a threshold from {low:g} to {high:g}")
        _ = self.allowed_indices
        if self.max_flagged_share is not None:
            check_number("max_flagged_share", self.max_flagged_share, "0.1")
            if not 0 < self.max_flagged_share <= 1:
                raise ConfigError('max_flagged_share must be above 0 and at most 1, such as "10%"')
            if self.risk.label_kind != "yes_no":
                raise ConfigError(f"{self.risk.name} flags nothing: remove max_flagged_share")

    @property
    def allowed_indices(self) -> tuple[int, int]:
        """The lowest and the highest index of the grid within `threshold_range`."""
        if self.threshold_range is None:
            return 0, self.risk.safe_index
        low, high = self.threshold_range
        for end in (low, high):
            check_number("each end of threshold_range", end, "0.5")
        if not low <= high:
            raise ConfigError(f"threshold_range must be [low, high], not [{low:g}, {high:g}]")
        grid = self.risk.thresholds
        within = np.flatnonzero((low <= grid) & (grid <= high))
        if not len(within):
            raise ConfigError(
                f"threshold_range [{low:g}, {high:g}] holds none of the candidate thresholds, "
                f"which run from {grid.min():g} to {grid.max():g}: widen it, or pin the threshold"
            )
        return int(within[0]), int(within[-1])


def check_same_inputs(thresholds: dict[str | None, ThresholdSettings]) -> None:
    """Thresholds share their labels, so they must read events and labels alike."""
    if not thresholds:
        raise ConfigError("give at least one risk")
    first, *others = (each.risk for each in thresholds.values())
    for risk in others:
        for trait in _SHARED_TRAITS:
            if getattr(risk, trait) != getattr(first, trait):
                raise ConfigError(
                    f"the risks {first.name} and {risk.name} read different scores or labels, so "
                    "they cannot be thresholds of one model: calibrate them as two models"
                )


def check_labels_fit(thresholds: dict[str | None, ThresholdSettings], settings: Settings) -> None:
    """Some settings speak of classes or flags, which not every risk has."""
    risk = next(iter(thresholds.values())).risk
    if risk.label_kind != "yes_no":
        if settings.missing_labels == "negative":
            raise ConfigError(
                f'{risk.name} has no negative class: missing_labels cannot be "negative"'
            )
        if settings.reviewed is not None:
            raise ConfigError(f"{risk.name} flags nothing: remove reviewed, and mark the events")
    if settings.reviewed == "review" and band_names(thresholds) is None:
        raise ConfigError(
            'reviewed = "review" needs two named thresholds, such as one for recall that approves '
            "and one for precision that blocks"
        )


def band_names(
    thresholds: dict[str | None, ThresholdSettings],
) -> tuple[str | None, str | None] | None:
    """The names of the thresholds that approve and block, if there is just one of each kind."""
    names = {getattr(own.risk, "errs_on_positives", None): name for name, own in thresholds.items()}
    is_pair = len(thresholds) == 2 and names.keys() == {True, False}
    return (names[True], names[False]) if is_pair else None
