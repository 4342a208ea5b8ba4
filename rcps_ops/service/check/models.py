"""Say what each model's settings promise, and what the next start would do with its evidence."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcps_ops._util.text import counted, printable
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.heuristics.allocation import BudgetAllocator
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.reporting import score_problems
from rcps_ops.core.reporting.summary import progress_of
from rcps_ops.core.settings import DEFAULT_BUDGET
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.state.recovery_store import STORE
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.errors import RcpsOpsError
from rcps_ops.messages import model_key, split_key
from rcps_ops.messages.titles import title
from rcps_ops.presentation.allowance import describe_allowance
from rcps_ops.presentation.holds import describe_hold
from rcps_ops.presentation.wording import duration_text, listed, threshold_text
from rcps_ops.service.check import Finding
from rcps_ops.service.monitoring.shown import HELD_WORDS
from rcps_ops.service.stored_models import active_models, read_model_states, stored_labels

_DAY = 86_400
_LITTLE_TRAFFIC = 10_000  # events a day


class _WarmStartFiles:
    """Reads each file once, and on its own, so that one bad file hides no other's finding."""

    def __init__(self) -> None:
        self._read: dict[tuple[int, Path], tuple[ModelConfig, WarmStarts]] = {}

    def read(self, name: str, model: ModelConfig, path: Path) -> list[str]:
        """Gives the file's warnings, unless it has been read already."""
        if (id(model), path) in self._read:
            return []
        alone = model.model_copy(update={"warm_start": path})
        warm_starts = WarmStarts({name: alone})
        self._read[id(model), path] = (alone, warm_starts)
        return warm_starts.warnings

    def apply(self, key: str, model: ModelConfig, group: ControllerGroup) -> str | None:
        """As `WarmStarts.apply`. A file that could not be read is passed over."""
        name, version = split_key(key)
        path = model.warm_start_file(version)
        if path is None:
            return WarmStarts({}).apply(key, model, group)
        if (id(model), path) not in self._read:
            return None
        alone, warm_starts = self._read[id(model), path]
        return warm_starts.apply(name, alone, group)


def check_models(config: Config) -> Iterator[Finding]:
    warm_starts = _WarmStartFiles()
    for name, model in config.models.items():
        if model.mode == "track":
            yield from _allowances(name, model)
        if not model.publish_requests:
            yield from _unused_outcomes(name, model)
        if model.missing_labels == "negative":
            yield _room_for_negatives(name, model)
        files = model.warm_start if isinstance(model.warm_start, dict) else {"": model.warm_start}
        for version, path in files.items():
            if path is not None:
                yield from _try_warm_start(config, name, version, path, warm_starts)
    if os.access(config.state.dir / STORE, os.F_OK):
        try:
            yield from _check_evidence(config, warm_starts)
        except RcpsOpsError as error:
            yield Finding("FAIL", "evidence", str(error))


def _room_for_negatives(name: str, model: ModelConfig) -> Finding:
    budget = model.settings().effective_budget(model.budget)
    text = f"a negative stays open for {duration_text(model.label_timeout)} (label_timeout), so "
    if isinstance(budget, LabelRate):
        needed = budget.per_second * model.label_timeout
        is_enough = needed <= model.max_pending
        text += f"this budget keeps about {counted(round(needed), 'request')} open"
        text += f", and max_pending is {model.max_pending:,}"
    else:
        events = model.max_pending / budget * _DAY / model.label_timeout
        is_enough = events >= _LITTLE_TRAFFIC
        text += f"max_pending allows about {counted(round(events), 'event')} a day at this budget"
    if not is_enough:
        text += ". Beyond max_pending, events are skipped: raise it, or lower the budget"
    return Finding("ok" if is_enough else "warn", f"max_pending of {printable(name)}", text)


def _unused_outcomes(name: str, model: ModelConfig) -> Iterator[Finding]:
    if model.policy != "all" and not isinstance(model.budget, LabelRate):
        yield Finding(
            "warn",
            f"budget of {printable(name)}",
            f"publish_requests is false, but the policy {model.policy} takes a sample of the "
            'outcomes. To use them all, set policy = "all"',
        )


def _allowances(name: str, model: ModelConfig) -> Iterator[Finding]:
    count = len(model.all_thresholds)
    budget = model.settings().effective_budget(model.budget)
    # A rate is split in the same proportions as any share below 1.
    share = DEFAULT_BUDGET if isinstance(budget, LabelRate) else budget
    _, weight = BudgetAllocator(count, has_segments=bool(model.segments)).allocate(share, None)
    for threshold_name, own in model.all_thresholds.items():
        text = describe_allowance(
            own.risk,
            budget,
            model.horizon_length,
            model.settings().confidence_of_each(count),
            budget_part=weight / share,
            is_weighted=model.max_weight is not None,
        )
        if model.segments and isinstance(budget, LabelRate):
            text += " A segment has a smaller part of the budget, and so needs a longer period."
        elif model.segments:
            text += " Each segment keeps that limit over as many events of its own."
        yield Finding("ok", f"allowance of {printable(title(name, threshold_name))}", text)


def _try_warm_start(
    config: Config, name: str, version: str, path: Path, warm_starts: _WarmStartFiles
) -> Iterator[Finding]:
    """Say where a new model would start from this file, and what is wrong with that."""
    key = model_key(name, version or None)
    model = config.models[name]
    subject = f"warm start of {printable(key)}"
    group = ModelProcessor(key, model, config.limits).group
    try:
        warnings = warm_starts.read(name, model, path)
        warm_starts.apply(key, model, group)
    except RcpsOpsError as error:
        yield Finding("FAIL", subject, str(error))
        return
    yield from (Finding("warn", subject, printable(text)) for text in warnings)
    overall = [each for each in group if each.key.segment is None]
    starts = ", ".join(
        f"{each.key.name or 'threshold'} {threshold_text(each.threshold)} ({_standing(each)})"
        for each in overall
    )
    rows = counted(overall[0].current.counts.warm_start_labels, "row")
    text = f"{path.name} has {rows}, from which a new model starts at {starts}"
    if isinstance(model.warm_start, Path) and model.mode == "certify":
        text += ". The file applies only to events with no model_version"
    problems = dict.fromkeys(text for each in overall for text in _problems(group, each))
    is_enough = all(each.status != "warming_up" for each in overall)
    yield from (Finding("warn", subject, problem.removesuffix(".")) for problem in problems)
    yield Finding("ok" if is_enough and not problems else "warn", subject, text)


def _standing(controller: RiskController) -> str:
    if controller.held_by:
        return HELD_WORDS[controller.held_by]
    return "uncertified" if controller.status == "warming_up" else controller.status


def _problems(group: ControllerGroup, controller: RiskController) -> Iterator[str]:
    progress = progress_of(group, controller)
    for problem in (progress.grid_problem, progress.ranking_problem):
        if problem:
            yield score_problems.explain(problem, controller.risk)
    if progress.held_by:
        is_weighted = group.settings.max_weight is not None
        yield describe_hold(controller.risk, progress, is_weighted=is_weighted)


def _check_evidence(config: Config, warm_starts: _WarmStartFiles) -> Iterator[Finding]:
    findings: list[Finding] = []
    states = read_model_states(config.state.dir)
    for key, model, state in active_models(config, states):
        processor = ModelProcessor(key, model, config.limits, state)
        findings += _losses(key, model, processor, state)
        # The next start would warn of this too late, as it marks the file's rows as used.
        unused = warm_starts.apply(key, model, processor.group)
        if unused:
            findings.append(Finding("warn", f"warm start of {printable(key)}", printable(unused)))
    unmatched = [key for key in states if not find_model(config.models, split_key(key)[0])]
    if unmatched:
        text = (
            f"no section matches {listed(unmatched)} any more. The evidence is kept in case the "
            "section returns, and the thresholds stay published, but nothing watches them"
        )
        findings.append(Finding("warn", "evidence", text))
    yield from findings or [
        Finding("ok", "evidence", "this configuration keeps every stored label")
    ]


def _losses(
    key: str, model: ModelConfig, processor: ModelProcessor, state: dict[str, Any]
) -> Iterator[Finding]:
    labels = {
        each: count
        for each, count in stored_labels(state).items()
        if each.name not in model.retired.thresholds and each.segment not in model.retired.segments
    }
    changed = "the risk, target, grid, mode, missing_labels or confidence has changed"
    if len(model.all_thresholds) > 1 or model.joint_confidence:
        changed += " (thresholds divide the confidence, so their number counts too)"
    removed = "the configuration no longer has some thresholds (their last values stay published)"
    causes = {
        changed: [each.key for each in processor.voided],
        removed: [each for each in labels if each not in processor.group.controllers],
    }
    for cause, affected in causes.items():
        lost = sorted((each for each in affected if labels[each]), key=lambda each: -labels[each])
        if lost:
            parts = [f"{counted(labels[each], 'label')} of {title(key, *each)}" for each in lost]
            yield Finding(
                "warn",
                f"evidence of {printable(key)}",
                f"{cause}, so the next start throws away {listed(parts)}. To keep the evidence, "
                "undo the edit",
            )
