"""The `[models.NAME]` sections."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from os.path import expanduser
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictFloat, field_validator, model_validator

from rcps_ops.config.risk import RiskConfig, Share
from rcps_ops.config.values import Budget, Count, Seconds, Section, TopicName, duration
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.risks.base import Risk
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
from rcps_ops.messages import LONGEST_NAME, Id, Segment, ThresholdUpdate, model_key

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
    """Events of these versions are ignored. `""` stands for events without a version."""
    segments: list[Segment] = Field(default_factory=list)
    """Events of these segments count only for the overall threshold."""
    thresholds: list[_ThresholdName] = Field(default_factory=list)
    """Named thresholds. Leave their sections in place, so that the others keep their evidence."""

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
    """The threshold that you serve today. The default is the safe end. A table gives each version
    its own, as in `{ "2" = 0.4, "*" = 0.5 }`, where `"*"` stands for all others. See
    docs/calibrating.md#from-your-present-threshold.
    """
    fallback: _Finite | None = None
    """In certify, the threshold to serve after a drift alarm, in the same uncertified way as
    `initial_threshold` at the start. The default is the safe end.
    """
    threshold_range: tuple[_Finite, _Finite] | None = None
    """`[low, high]`, which no published threshold passes. See docs/limits-and-reports.md."""
    max_flagged_share: Share | None = None
    """For a binary risk, the largest share of recent events to flag, such as `"10%"`."""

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
    """Which guarantee the model has. See docs/concepts.md#two-modes."""
    confidence: Share = Settings.confidence
    """The probability with which the guarantee holds."""
    horizon: StrictFloat | str | None = None
    """In track, the period over which the risk should stay within 1.2 times the target. It is a
    duration if the budget is a rate, and a number of events if it is a share. See
    docs/calibrating.md#size-the-allowance.
    """
    warm_start: Path | dict[str, Path] | None = None
    """A labelled file to start from, relative to the configuration file, or a table of files by
    version. See docs/calibrating.md#warm-start.
    """
    on_drift: DriftResponse = Settings.on_drift
    """In certify, what a drift alarm does. `"recalibrate"` starts a new generation, and `"alert"`
    only logs and counts the alarm. See docs/concepts.md#drift.
    """

    thresholds: dict[_ThresholdName, ThresholdConfig] = Field(default_factory=dict)
    """Named thresholds, each a section `[models.NAME.thresholds.NAME]` with the keys above from
    `risk` to `max_flagged_share`. The model then needs no risk of its own. A named threshold
    inherits the model's limits, its `grid_size`, and its keys on how scores and labels are read.
    See docs/calibrating.md#named-thresholds.
    """
    segments: StrictBool | list[Segment] = False
    """A list of the segments that get thresholds of their own, or `true` for the first
    `max_segments` that come. See docs/calibrating.md#segments.
    """
    max_segments: Count = Settings.max_segments
    """The most segments that `segments = true` admits."""
    joint_confidence: bool = Settings.joint_confidence
    """Whether the confidence holds for all segments together, which takes more labels. The chance
    of error is divided among the overall threshold and all the segments that there can be, so list
    them or lower `max_segments`.
    """
    retired: Retired = Retired()
    """What has left the model for good. The service deletes these thresholds from the topic, and
    drops their evidence.
    """

    budget: Budget = DEFAULT_BUDGET
    """The labels to ask for, as a share of events or a rate such as `"500/hour"`. All thresholds of
    a model share it. See docs/reference.md#budgets.
    """
    monitor_budget: Budget | None = None
    """In certify, a lower budget that applies while all of a version's thresholds have converged. A
    threshold has converged if three standard errors of its risk are within a tenth of the target,
    or the next threshold is clearly unsafe. Noticing drift takes a certain number of labels, so a
    tenth of the budget notices drift ten times as late.
    """
    policy: str = Settings.policy
    """Which labels to ask for. See docs/calibrating.md#policies.

    - `"auto"` spreads most of the budget evenly over the events that can still move the threshold,
      and the rest over those whose loss is most uncertain. It recalibrates the scores against the
      labels, so they need not be true probabilities.
    - `"all"` asks for every event, or for as many as a rate allows.
    - `"uniform"`, also called `"oblivious"`, gives every event the same probability.
    - `"pretrain"` is the paper's policy. It samples in proportion to the standard deviation of the
      loss that the scores predict, with a floor of half the budget. Use it only with calibrated
      scores: in track, scores that overrate the loss make the threshold too conservative.
    - `"learned"` is the paper's too, and needs the extra `torch`. It corrects `"pretrain"` with
      models that it trains on the labels. In our measurements it never clearly beats `"auto"`.

    Where losses are rare, the floor makes the last two need about twice the labels of `"all"` for
    their first threshold.
    """
    predictor: str | None = Settings.predictor
    """For the policy `"learned"`, your own `torch.nn.Module`, as `module:Class`. The module must be
    installed, or in the working directory, and each event needs `features`.

        from torch import nn

        class Net(nn.Sequential):
            def __init__(self):
                super().__init__(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    - It is built with no arguments and a fixed seed. Its input is a float32 CPU tensor, shaped
      (events, features). Scale the features to about ±1.
    - Its output is one number for each event, which is added to the log-odds that the label goes
      against the model. That label is a negative for the false-positive and false-discovery risks,
      a positive for the false-negative risks, and otherwise an uncovered or wrong answer.
    - It is trained for you with COCOB, unless it has no trainable parameters. Its output is used
      only while it has predicted the last few hundred labels better than the scores alone.
    - Its tensors, the optimiser's state and the latest thousand labelled feature vectors are
      checkpointed. It learns afresh in a new generation. It also does so if its name or shapes have
      changed, and the evidence is then kept.
    - An event with missing or unusable features is judged by its scores alone. So are all events if
      the module raises, gives NaN or diverges, with one warning in the log. It runs in the
      service's own process, so a module that never returns stalls the service.
    """
    seed: int | str = Field(0, repr=False)
    """Seeds the choice of events to label. Make it random and secret if producers can choose their
    ids.
    """
    label_timeout: Seconds = 86_400.0
    """After this time, an unanswered request counts as missing."""
    missing_labels: MissingLabels = Settings.missing_labels
    """How a skipped or timed-out request counts. See docs/labels.md#when-labels-never-come."""
    max_pending: Count = Settings.max_pending
    """The number of unanswered requests at which sampling pauses."""
    requests_topic: TopicName | None = None
    """A topic of this model's own for its requests, in place of `topics.requests`."""
    publish_requests: bool = True
    """Set it to `false` if every outcome reaches the labels topic by itself."""
    share_labels: bool = True
    """Whether versions that score the same `event_id` share one request and its label."""
    reviewed: Reviewed | None = Settings.reviewed
    """The events that your team labels anyway. See docs/labels.md#reviewed-events."""
    corrections: bool = Settings.corrections
    """Whether the latest label before the deadline stands, and not the first. See
    docs/labels.md#corrections-and-contradictions.
    """
    max_weight: _Finite | None = Settings.max_weight
    """Counts each event by its `weight`, up to this one. See docs/labels.md#weights."""

    @field_validator("warm_start")
    @classmethod
    def _versions_can_be_published(cls, files: Any) -> Any:
        if not isinstance(files, dict):
            return files
        for version in files:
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
        files = self.warm_start
        if files is None:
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
        from rcps_ops.core.proof.control.group import ControllerGroup

        if not self._has_own_threshold:
            own = ThresholdConfig.model_fields.keys() - set(_INHERITED)
            stray = sorted(own & self.model_fields_set)
            if stray:
                raise ValueError(f"{stray[0]} needs a risk: move it to a named threshold")
        if not self.all_thresholds:
            raise ValueError("retired.thresholds leaves no threshold: retire the versions instead")
        if self.mode == "track":
            has_fallback = any(each.fallback is not None for each in self.all_thresholds.values())
            if self.monitor_budget is not None or has_fallback:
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


def is_chosen(patterns: Sequence[str], model: str, version: str | None = None) -> bool:
    """Whether a pattern of `--model` matches the name or `name@version`. With none, all are chosen.

    >>> is_chosen(["fraud-*"], "fraud-eu", "2"), is_chosen(["*@*"], "fraud")
    (True, False)
    """
    if not patterns:
        return True
    names = (model, model_key(model, version))
    return any(name == each or fnmatchcase(name, each) for each in patterns for name in names)


def is_pattern(name: str) -> bool:
    return bool(set(name) & set("*?["))
