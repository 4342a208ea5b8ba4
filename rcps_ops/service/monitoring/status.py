"""How every model stands, from the state directory.

That is the one source which holds all of a cluster's models and no other service's, and which
is still there when the service is down.
"""

import json
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, is_chosen, is_pattern
from rcps_ops.core.progress import Progress, ServedFigures
from rcps_ops.core.proof.bounds.records import LABELLED
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.risks.base import Risk
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.state.recovery_store import STORE, WRITE_AHEAD_LOG
from rcps_ops.errors import ConfigError, StateError
from rcps_ops.messages import model_key, split_key
from rcps_ops.presentation.allowance import PresentLimit
from rcps_ops.presentation.wording import listed, stated_name
from rcps_ops.service.monitoring.diagnosis import (
    NEVER_SEEN,
    SHARED_REASONS,
    Diagnosis,
    describe_promise_start,
    diagnose,
    diagnose_model,
)
from rcps_ops.service.monitoring.shown import ShownReport, as_shown
from rcps_ops.service.state_directory import is_locked
from rcps_ops.service.stored_models import (
    active_models,
    naming_directory,
    read_model_states,
    stored_labels,
)

_Z_SCORE = 1.96
_CONFIG_CHANGED = Diagnosis(
    "config_changed",
    "The state is not for this risk, target, confidence, grid, mode, missing_labels and "
    "max_weight. The next start of the service begins a new generation.",
)
_SEGMENT_LIMIT = Diagnosis(
    "segment_limit",
    "There are max_segments segments, so a new one gets no threshold of its own.",
)


@dataclass(frozen=True)
class ChangeStatus:
    """A threshold that was published, with its Unix time and the reason."""

    time: float
    previous: float | None
    threshold: float
    reason: str


@dataclass(frozen=True, kw_only=True)
class ThresholdStatus:
    """One threshold. What is not known is None.

    Estimates and bounds are risks, even where the user stated a measure such as recall.
    """

    name: str | None = None
    segment: str | None = None
    status: str | None = None
    generation: int | None = None
    threshold: float | None = None
    rule: str | None = None
    fallback: bool = False
    held_by: str | None = None
    pin_reason: str | None = None
    pinned_until: float | None = None
    own_threshold: float | None = None
    risk: str | None = None
    target_risk: float | None = None
    measure: str | None = None
    at_least: float | None = None
    max_weight: float | None = None
    confidence: float | None = None
    estimated_risk: float | None = None
    estimated_risk_interval: tuple[float, float] | None = None
    safe_side_share: float | None = None
    safe_side_share_at_target: float | None = None
    safe_side_share_at_target_interval: tuple[float, float] | None = None
    flagged_share: float | None = None
    flagged_share_at_target: float | None = None
    settled_risk_bound: float | None = None
    settled_events: int = 0
    settled_until: float | None = None
    served_risk: float | None = None
    risk_bound: float | None = None
    covered_events: int = 0
    counted_since: float | None = None
    uncovered_events: dict[str, int] = field(default_factory=dict)
    events_beyond_grid: int = 0
    before_alarm: ServedFigures | None = None
    answer_bias: str | None = None
    is_in_doubt: bool = False
    grid_problem: str | None = None
    ranking_problem: str | None = None
    limit: PresentLimit | None = None
    allowance: float | None = None
    allowance_used: float | None = None
    allowance_since_event: int = 0
    promise_note: str | None = None
    excluded_share: float | None = None
    generation_labels: int = 0
    skipped: int = 0
    drift_alarms: int = 0
    why: list[Diagnosis] = field(default_factory=list)
    changes: list[ChangeStatus] = field(default_factory=list)
    """The latest ones, newest last."""

    @property
    def stated_name(self) -> str:
        """With `target` and `at_least`, this lets the shared wording describe the threshold."""
        name = self.measure or self.risk or ""
        return stated_name(name, is_weighted=self.max_weight is not None)

    @property
    def target(self) -> float:
        return self.target_risk or 0.0


# A field of `ThresholdStatus` is copied from the attribute of the same name in one of these.
_FROM_UPDATE = ("generation", "threshold", "rule", "fallback", "confidence", "excluded_share")
_FROM_PROGRESS = ThresholdStatus.__annotations__.keys() & Progress.__dataclass_fields__.keys()
_FROM_REPORT = ("status", "flagged_share_at_target", "limit")


@dataclass(frozen=True)
class BandStatus:
    """A `Band`, for one segment or for all events."""

    segment: str | None
    approve: str | None
    block: str | None
    review_share: float | None
    common_threshold: float | None
    rule: str
    """For the common threshold."""


@dataclass(frozen=True, kw_only=True)
class ModelStatus(ThresholdStatus):
    """A model version: its own threshold if it has one, and its counts over all generations."""

    model: str
    model_version: str | None = None
    events: int = 0
    requests: int = 0
    labels: int = 0
    pending: int = 0
    timed_out: int = 0
    given_up: int = 0
    reviewed_labels: int = 0
    provisional_labels: int = 0
    corrections: int = 0
    contradictions: int = 0
    cut_weight_share: float | None = None
    thresholds: list[ThresholdStatus] = field(default_factory=list)
    """The named and segment thresholds."""
    bands: list[BandStatus] = field(default_factory=list)

    @property
    def key(self) -> str:
        return model_key(self.model, self.model_version)


@dataclass(frozen=True)
class ServiceStatus:
    """All that `rcps-ops status` shows."""

    running: bool
    checkpoint_age_seconds: float
    models: list[ModelStatus]


def read_status(config: Config, pattern: str | None = None) -> ServiceStatus:
    """`pattern` selects models by name or by `name@version`."""
    directory = config.state.dir
    with naming_directory(directory):
        if not (directory / STORE).exists():
            raise StateError(
                "no service has run on it. Start one with `rcps-ops run`, or ask on the machine "
                "where process 0 runs"
            )
        running = is_locked(directory)
        written_at = _written_at(directory)
    states = read_model_states(directory)
    stored = {key: model for key, model, _ in active_models(config, states)}
    seen = {split_key(key)[0] for key in stored}
    unseen = {
        name: model
        for name, model in config.models.items()
        if name not in seen
        and not (is_pattern(name) and any(fnmatchcase(each, name) for each in seen))
    }
    patterns = [] if pattern is None else [pattern]
    # A silence is measured up to the last checkpoint, since what came after it is not known.
    models = [
        _model_status(key, states[key], model, config, written_at)
        for key, model in stored.items()
        if is_chosen(patterns, *split_key(key))
    ]
    models += [_unseen(name, model) for name, model in unseen.items() if is_chosen(patterns, name)]
    if not models:
        raise ConfigError(f"no model matches {pattern!r}: there are {listed([*stored, *unseen])}")
    return ServiceStatus(running, round(max(time.time() - written_at, 0), 1), models)


def as_json(status: ServiceStatus) -> str:
    def as_dict(part: Any) -> dict[str, Any]:
        if isinstance(part, ThresholdStatus):
            return vars(part) | {"why": [why._asdict() for why in part.why]}
        return dict(vars(part))

    return json.dumps(status, default=as_dict)


def _written_at(directory: Path) -> float:
    latest = -math.inf
    for name in (STORE, WRITE_AHEAD_LOG):
        with suppress(FileNotFoundError):
            latest = max(latest, (directory / name).stat().st_mtime)
    return latest


def _target(risk: Risk, model: ModelConfig) -> dict[str, Any]:
    measure = None if risk.at_least is None else risk.stated_name
    return {
        "risk": risk.name,
        "target_risk": risk.target,
        "measure": measure,
        "at_least": risk.at_least,
        "max_weight": model.max_weight,
    }


def _unseen(name: str, model: ModelConfig) -> ModelStatus:
    targets = {each: _target(own.risk, model) for each, own in model.all_thresholds.items()}
    own_target = targets.pop(None, {})
    named = [ThresholdStatus(name=each, **target) for each, target in targets.items()]
    return ModelStatus(model=name, why=[NEVER_SEEN], thresholds=named, **own_target)


def _figures(report: ShownReport, *, is_changed: bool) -> dict[str, Any]:
    update = report.update
    progress = report.progress
    figures = _target(report.risk, report.model) | {
        "name": update.name,
        "segment": update.segment,
        "skipped": progress.skipped,
        "drift_alarms": progress.drift_alarms,
        "changes": [
            ChangeStatus(each.time, each.previous, each.threshold, each.reason)
            for each in report.changes
        ],
    }
    is_published = report.counters.events or progress.warm_start_labels or update.generation > 1
    if is_changed or not is_published:
        return figures
    return (
        figures
        | {name: getattr(update, name) for name in _FROM_UPDATE}
        | {name: getattr(progress, name) for name in _FROM_PROGRESS}
        | {name: getattr(report, name) for name in _FROM_REPORT}
        | {"generation_labels": update.labels, "promise_note": describe_promise_start(report)}
    )


def share_at_target_interval(generation: Generation) -> tuple[float, float]:
    """An approximate 95% interval for `safe_side_share_at_target`.

    It runs from the first threshold that the labels allow to meet the target, to the first that
    they show to meet it.
    """
    risk = generation.risk
    errors, counts = generation.curve.counts()
    excess = errors - risk.target * counts
    margin = _Z_SCORE * np.sqrt(np.maximum(counts, 0) * risk.target * (1 - risk.target))
    shares = []
    for limit in (margin, -margin):
        is_met = excess <= limit + 1e-9
        is_met[risk.safe_index] = True
        shares.append(generation.curve.safe_side_share(int(is_met.argmax())) or 0.0)
    return shares[0], shares[1]


def _provisional_labels(group: ControllerGroup) -> int:
    """Thresholds share labels, so each event counts once."""
    tables = [each.current.pending.records for each in group]
    return len(
        {key for table in tables for key in table["key"][table["answer"] == LABELLED].tolist()}
    )


def _model_status(
    key: str, state: dict[str, Any], model: ModelConfig, config: Config, now: float
) -> ModelStatus:
    processor = ModelProcessor(key, model, config.limits, state)
    # The service has published nothing under the settings of these thresholds.
    changed = processor.group.controllers.keys() - stored_labels(state).keys()
    changed |= {each.key for each in (*processor.voided, *processor.retargeted)}
    reports = [as_shown(each, model) for each in processor.reports(now)]
    diagnoses = [(each, diagnose(each, now, config.monitoring.quiet_after)) for each in reports]
    own: dict[str, Any] = {"why": diagnose_model(diagnoses), "max_weight": model.max_weight}
    others = []
    bands = {}
    for report, reasons in diagnoses:
        update = report.update
        threshold_key = ThresholdKey(update.name, update.segment)
        is_changed = threshold_key in changed
        figures = _figures(report, is_changed=is_changed)
        if figures.get("safe_side_share_at_target") is not None:
            current = processor.group.controllers[threshold_key].current
            figures["safe_side_share_at_target_interval"] = share_at_target_interval(current)
        if is_changed:
            figures["why"] = [_CONFIG_CHANGED]
        if report.is_own:
            own |= figures
        else:
            particular = [why for why in reasons if why.reason not in SHARED_REASONS]
            others.append(ThresholdStatus(**{"why": particular} | figures))
        if report.band and not changed:
            rule = model.all_thresholds[report.band.block].risk.rule
            bands[update.segment or ""] = BandStatus(update.segment, *report.band, rule)
    if processor.group.is_at_max_segments:
        own["why"] = [*own["why"], _SEGMENT_LIMIT]
    name, version = split_key(key)
    counters = reports[0].counters
    return ModelStatus(
        model=name,
        model_version=version,
        events=counters.events,
        requests=counters.requests,
        labels=counters.labels,
        pending=processor.group.open_requests,
        timed_out=counters.timed_out,
        given_up=counters.given_up,
        reviewed_labels=counters.reviewed_labels,
        provisional_labels=_provisional_labels(processor.group),
        corrections=counters.corrections,
        contradictions=reports[0].progress.contradictions,
        cut_weight_share=reports[0].progress.cut_weight_share,
        thresholds=sorted(others, key=lambda each: (each.name or "", each.segment or "")),
        bands=[bands[segment] for segment in sorted(bands)],
        **own,
    )
