"""The `[models.NAME]` sections."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from os.path import expanduser
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictFloat, field_validator, model_validator

from rcps_ops.config.risk import RiskConfig, Share
from rcps_ops.config.values import Budget, Count, Seconds, Section, TopicName, duration
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.rate_limit import LabelRate
from rcps_ops.core.settings import (
    DEFAULT_BUDGET,
    DriftResponse,
    MissingLabels,
    Mode,
    Reviewed,
    Settings,
    ThresholdSettings,
    check_same_inputs,
)
from rcps_ops.messages import LONGEST_NAME, Id, Segment, ThresholdUpdate

_Finite = Annotated[float, Field(allow_inf_nan=False)]
_ThresholdName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
_INHERITED = (
    "logits",
    "score_range",
    "lower_is_positive",
    "classes",
    "positive",
    "skip_labels",
    "grid_size",
    "threshold_range",
    "max_flagged_share",
)
_OTHER_VERSIONS = "*"


class Retired(Section):
    """What has left a model for good. Its thresholds are removed from the topic."""

    versions: list[Id | Literal[""]] = Field(default_factory=list)
    """The empty one stands for events without a version."""
    segments: list[Segment] = Field(default_factory=list)
    thresholds: list[_ThresholdName] = Field(default_factory=list)

    def has_version(self, version: str | None) -> bool:
        return (version or "") in self.versions

    def includes(self, update: ThresholdUpdate) -> bool:
        return (
            self.has_version(update.model_version)
            or update.segment in self.segments
            or update.name in self.thresholds
        )


class ThresholdConfig(RiskConfig):
    """One threshold: a model's own, or a `[models.NAME.thresholds.NAME]` section."""

    initial_threshold: _Finite | dict[str, _Finite] | None = None
    fallback: _Finite | None = None
    threshold_range: tuple[_Finite, _Finite] | None = None
    max_flagged_share: Share | None = None

    def threshold_settings(self, version: str | None = None) -> ThresholdSettings:
        initial = self.initial_threshold
        if isinstance(initial, dict):
            initial = initial.get(version or "", initial.get(_OTHER_VERSIONS))
        return ThresholdSettings(
            self.built_risk,
            initial,
            self.fallback,
            self.threshold_range,
            self.max_flagged_share,
        )

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        by_version = self.initial_threshold if isinstance(self.initial_threshold, dict) else {}
        for version in (None, *by_version):
            self.threshold_settings(version)
        return self


class ModelConfig(ThresholdConfig):
    """How one model, or each model that matches a pattern, is calibrated."""

    mode: Mode = Settings.mode
    confidence: Share = Settings.confidence
    horizon: StrictFloat | str | None = None
    warm_start: Path | dict[str, Path] | None = None
    on_drift: DriftResponse = Settings.on_drift

    thresholds: dict[_ThresholdName, ThresholdConfig] = Field(default_factory=dict)
    segments: StrictBool | list[Segment] = False
    max_segments: Count = Settings.max_segments
    joint_confidence: bool = Settings.joint_confidence
    retired: Retired = Retired()

    budget: Budget = DEFAULT_BUDGET
    monitor_budget: Budget | None = None
    policy: str = Settings.policy
    predictor: str | None = Settings.predictor
    seed: int | str = Field(0, repr=False)
    label_timeout: Seconds = 86_400.0
    missing_labels: MissingLabels = Settings.missing_labels
    max_pending: Count = Settings.max_pending
    requests_topic: TopicName | None = None
    publish_requests: bool = True
    share_labels: bool = True
    reviewed: Reviewed | None = Settings.reviewed
    corrections: bool = Settings.corrections
    max_weight: _Finite | None = Settings.max_weight

    @field_validator("warm_start")
    @classmethod
    def _versions_can_be_published(cls, files: Any) -> Any:
        for version in files if isinstance(files, dict) else ():
            # Its key could be that of a named or a segment's threshold.
            if version.startswith("@"):
                raise ValueError(f"the version {version!r} starts with an @: remove the @")
            if len(version) > LONGEST_NAME:
                raise ValueError(f"a version has more than {LONGEST_NAME} characters")
        return files

    @model_validator(mode="before")
    @classmethod
    def _pass_on_how_scores_are_read(cls, keys: Any) -> Any:
        if not (isinstance(keys, Mapping) and isinstance(keys.get("thresholds"), Mapping)):
            return keys
        inherited = {key: keys[key] for key in _INHERITED if key in keys}
        named = {
            name: inherited | dict(own) if isinstance(own, Mapping) else own
            for name, own in keys["thresholds"].items()
        }
        return {**keys, "thresholds": named}

    @property
    def _has_own_threshold(self) -> bool:
        return self.risk is not None or not self.thresholds

    @cached_property
    def built_risk(self) -> Risk:
        """The risk that reads the model's events and labels: its own, or its first named one."""
        if self._has_own_threshold:
            return super().built_risk
        return next(iter(self.thresholds.values())).built_risk

    @cached_property
    def all_thresholds(self) -> dict[str | None, ThresholdSettings]:
        """By name, with None for the model's own."""
        return self.thresholds_of(None)

    def thresholds_of(self, version: str | None) -> dict[str | None, ThresholdSettings]:
        """Those that are not retired, with the initial thresholds of this version."""
        own: dict[str | None, ThresholdConfig] = {None: self} if self._has_own_threshold else {}
        sections = [*own.items(), *self.thresholds.items()]
        return {
            name: each.threshold_settings(version)
            for name, each in sections
            if name not in self.retired.thresholds
        }

    def settings(self, remembered_ids: int = Settings.remembered_ids) -> Settings:
        keys = Settings.__dataclass_fields__.keys() - {"remembered_ids", "segments"}
        listed = self.segments
        return Settings(
            remembered_ids=remembered_ids,
            segments=listed if isinstance(listed, bool) else tuple(dict.fromkeys(listed)),
            **{key: getattr(self, key) for key in keys},
        )

    @property
    def horizon_length(self) -> float | None:
        """In seconds if the budget is a rate, and in events if it is a share."""
        if self.horizon is None:
            return None
        is_duration = isinstance(self.horizon, str) and not self.horizon.isdigit()
        if is_duration != isinstance(self.budget, LabelRate):
            raise ValueError(
                'horizon is a duration, such as "7d", for a budget such as "500/hour", and a '
                "number of events for a budget that is a share"
            )
        return duration(self.horizon) if is_duration else float(self.horizon)

    def warm_start_file(self, version: str | None) -> Path | None:
        """In certify, a file is evidence about the one version whose scores it holds."""
        if isinstance(self.warm_start, dict):
            return self.warm_start.get(version or "")
        return self.warm_start if version is None or self.mode == "track" else None

    def with_files_under(self, directory: Path) -> Self:
        """The same, with relative paths taken from `directory`."""
        if (files := self.warm_start) is None:
            return self

        def located(path: Path) -> Path:
            # Unlike Path's, this leaves an unknown ~user as it is, for the reader to report.
            return directory / expanduser(path)  # noqa: PTH111

        if isinstance(files, dict):
            files = {version: located(path) for version, path in files.items()}
        else:
            files = located(files)
        return self.model_copy(update={"warm_start": files})

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        # Imported here, so that a process that only serves loads no calibration code.
        from rcps_ops.core.group import ControllerGroup

        if not self._has_own_threshold:
            own = ThresholdConfig.model_fields.keys() - set(_INHERITED)
            if stray := sorted(own & self.model_fields_set):
                raise ValueError(f"{stray[0]} needs a risk: move it to a named threshold")
        if not self.all_thresholds:
            raise ValueError("retired.thresholds leaves no threshold: retire the versions instead")
        if self.mode == "track":
            fallbacks = [each.fallback for each in self.all_thresholds.values()]
            if self.monitor_budget is not None or fallbacks.count(None) < len(fallbacks):
                key = "fallback" if self.monitor_budget is None else "monitor_budget"
                raise ValueError(f'{key} applies only to mode = "certify": remove it')
        check_same_inputs(self.all_thresholds)
        ControllerGroup(
            self.all_thresholds,
            self.settings(),
            self.budget,
            self.horizon_length,
            self.seed,
            is_checkpointed=True,
        )
        return self


def find_model(models: Mapping[str, ModelConfig], name: str) -> ModelConfig | None:
    """The section of that name, or else the first pattern that matches."""
    if name in models:
        return models[name]
    return next((model for pattern, model in models.items() if fnmatchcase(name, pattern)), None)


def is_pattern(name: str) -> bool:
    return bool(set(name) & set("*?["))
