"""Say what each model's settings promise, and what the next start would do with its evidence."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rcps_ops._util.text import counted, printable
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.sampling.allocation import BudgetAllocator
from rcps_ops.core.sampling.rate_limit import LabelRate
from rcps_ops.core.settings import DEFAULT_BUDGET
from rcps_ops.dataflow.controller.model_controller import ModelController
from rcps_ops.dataflow.state.recovery_store import STORE
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.errors import RcpsOpsError
from rcps_ops.messages import model_key, split_key
from rcps_ops.messages.titles import title
from rcps_ops.presentation.allowance import describe_allowance
from rcps_ops.presentation.wording import (
    listed,
    threshold_text,
)
from rcps_ops.service.check.finding import Finding
from rcps_ops.service.monitoring.stored_models import read_model_states, stored_labels


def check_models(config: Config) -> Iterator[Finding]:
    for name, model in config.models.items():
        if model.mode == "track":
            yield from _allowances(name, model)
        if not model.publish_requests:
            yield from _unused_outcomes(name, model)
        files = model.warm_start if isinstance(model.warm_start, dict) else {"": model.warm_start}
        for version, path in files.items():
            if path is not None:
                yield from _try_warm_start(config, name, version, path)
    if os.access(config.state.dir / STORE, os.F_OK):
        try:
            yield from _check_evidence(config)
        except RcpsOpsError as error:
            yield Finding("FAIL", "evidence", str(error))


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
        )
        if model.segments and isinstance(budget, LabelRate):
            text += " A segment has a smaller part of the budget, and so needs a longer period."
        elif model.segments:
            text += " Each segment keeps that limit over as many events of its own."
        yield Finding("ok", f"allowance of {printable(title(name, threshold_name))}", text)


def _try_warm_start(config: Config, name: str, version: str, path: Path) -> Iterator[Finding]:
    """Read the file as the service does, and say where a new model would start from it."""
    key = model_key(name, version or None)
    section = config.models[name]
    subject = f"warm start of {printable(key)}"
    model = section.model_copy(update={"warm_start": {version: path}})
    group = ModelController(key, model, config.limits).group
    try:
        warm_starts = WarmStarts({name: model})
        warm_starts.apply(key, model, group)
    except RcpsOpsError as error:
        yield Finding("FAIL", subject, str(error))
        return
    yield from (Finding("warn", subject, printable(text)) for text in warm_starts.warnings)
    overall = [each for each in group if each.key.segment is None]
    starts = ", ".join(
        f"{each.key.name or 'threshold'} {threshold_text(each.current.threshold)} "
        f"({'uncertified' if each.status == 'warming_up' else each.status})"
        for each in overall
    )
    rows = counted(overall[0].current.counts.warm_start_labels, "row")
    text = f"{path.name} has {rows}, from which a new model starts at {starts}"
    if isinstance(section.warm_start, Path) and model.mode == "certify":
        text += ". The file applies only to events with no model_version"
    is_enough = all(each.status != "warming_up" for each in overall)
    yield Finding("ok" if is_enough else "warn", subject, text)


def _check_evidence(config: Config) -> Iterator[Finding]:
    findings: list[Finding] = []
    unmatched = []
    try:
        warm_starts = WarmStarts(config.models)
    except RcpsOpsError:
        warm_starts = None  # The file has a finding of its own.
    for key, state in read_model_states(config.state.dir).items():
        if (model := find_model(config.models, split_key(key)[0])) is None:
            unmatched.append(key)
            continue
        controller = ModelController(key, model, config.limits, state)
        findings += _losses(key, model, controller, state)
        # The next start would warn of this too late, as it marks the file's rows as used.
        if warm_starts and (unused := warm_starts.apply(key, model, controller.group)):
            findings.append(Finding("warn", f"warm start of {printable(key)}", printable(unused)))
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
    key: str, model: ModelConfig, controller: ModelController, state: dict[str, Any]
) -> Iterator[Finding]:
    labels = stored_labels(state)
    changed = "the risk, target, grid, mode, missing_labels or confidence has changed"
    if len(model.all_thresholds) > 1 or model.joint_confidence:
        changed += " (thresholds divide the confidence, so their number counts too)"
    removed = "the configuration no longer has some thresholds (their last values stay published)"
    causes = {
        changed: [each.key for each in controller.voided],
        removed: [each for each in labels if each not in controller.group.controllers],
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
