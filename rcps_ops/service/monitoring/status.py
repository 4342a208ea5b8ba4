"""How every model stands, from the state directory.

That is the one source which holds all of a cluster's models and no other service's, and which
is still there when the service is down.
"""

import fcntl
import math
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.dataflow.controller.model_controller import ModelController
from rcps_ops.dataflow.state.recovery_store import (
    FLOW_ID,
    STORE,
    WRITE_AHEAD_LOG,
    open_store,
    read_snapshots,
)
from rcps_ops.errors import StateError
from rcps_ops.messages import split_key
from rcps_ops.service.monitoring.diagnosis import NEVER_SEEN, Diagnosis, diagnose, served_risk

_MODELS_STEP = f"{FLOW_ID}.calibrate.models"
_CONFIG_CHANGED = Diagnosis(
    "config_changed",
    "Its state is for another risk, target, confidence or grid. The next start of the service "
    "begins a new generation.",
)


@dataclass(frozen=True)
class ModelStatus:
    """The counts are over all generations. What is not known is None."""

    model: str
    model_version: str | None = None
    status: str | None = None
    generation: int | None = None
    threshold: float | None = None
    rule: str | None = None
    fallback: bool = False
    risk: str | None = None
    target_risk: float | None = None
    estimated_risk: float | None = None
    events: int = 0
    requests: int = 0
    labels: int = 0
    pending: int = 0
    timed_out: int = 0
    given_up: int = 0
    drift_alarms: int = 0
    why: list[Diagnosis] = field(default_factory=list)


@dataclass(frozen=True)
class ServiceStatus:
    running: bool
    checkpoint_age_seconds: float
    models: list[ModelStatus]


def read_status(config: Config) -> ServiceStatus:
    directory = config.state.dir
    try:
        if not (directory / STORE).exists():
            raise StateError(
                "no service has run on it. Start one with `rcps-ops run`, or ask on the machine "
                "where process 0 runs"
            )
        running, written_at = _is_claimed(directory), _written_at(directory)
        with (_open_live if running else open_store)(directory) as store:
            states = {
                key: state
                for step, key, state in read_snapshots(store)
                if step.startswith(_MODELS_STEP)
            }
    except (OSError, sqlite3.Error, StateError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StateError(f"cannot read the state directory {directory}: {cause}") from None

    # Silences end at the last checkpoint: what came after it is not known.
    models = [
        _model_status(key, states[key], model, config, written_at)
        for key in sorted(states)
        if (model := find_model(config.models, split_key(key)[0]))
    ]
    seen = {each.model for each in models}
    models += [
        ModelStatus(
            name, risk=model.built_risk.name, target_risk=model.built_risk.target, why=[NEVER_SEEN]
        )
        for name, model in config.models.items()
        if name not in seen and not any(fnmatchcase(each, name) for each in seen)
    ]
    return ServiceStatus(running, round(max(time.time() - written_at, 0), 1), models)


def _is_claimed(directory: Path) -> bool:
    handle = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(handle)
    return False


def _written_at(directory: Path) -> float:
    latest = -math.inf
    for name in (STORE, WRITE_AHEAD_LOG):
        with suppress(FileNotFoundError):
            latest = max(latest, (directory / name).stat().st_mtime)
    return latest


@contextmanager
def _open_live(directory: Path) -> Iterator[sqlite3.Connection]:
    uri = f"{(directory / STORE).absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True)) as store:
        store.execute("BEGIN")  # so that every query sees the same checkpoint
        yield store


def _model_status(
    key: str, state: dict[str, Any], model: ModelConfig, config: Config, now: float
) -> ModelStatus:
    controller = ModelController(key, model, config.limits, state)
    report = controller.reports(now)[0]
    update, progress, counters = report.update, report.progress, report.counters
    figures: dict[str, Any] = {}
    if controller.voided:
        why = [_CONFIG_CHANGED]
    else:
        why = diagnose(report, now, config.monitoring.quiet_after)
        if counters.events:
            names = {"status", "generation", "threshold", "rule", "fallback"}
            figures = update.model_dump(include=names)
    return ModelStatus(
        update.model,
        update.model_version,
        risk=update.risk,
        target_risk=update.target_risk,
        estimated_risk=served_risk(report),
        events=counters.events,
        requests=counters.requests,
        labels=counters.labels,
        pending=progress.pending,
        timed_out=counters.timed_out,
        given_up=counters.given_up,
        drift_alarms=progress.drift_alarms,
        why=why,
        **figures,
    )
