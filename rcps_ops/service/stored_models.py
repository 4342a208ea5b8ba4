"""Read the models' states from the last checkpoint, whether or not a service is running."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.core.state.migration import migrate
from rcps_ops.dataflow.state.recovery_store import FLOW_ID, read_snapshots
from rcps_ops.errors import StateError
from rcps_ops.messages import split_key
from rcps_ops.service.state_directory import open_for_reading

_MODELS_STEP = f"{FLOW_ID}.calibrate.models"


@contextmanager
def naming_directory(directory: Path) -> Iterator[None]:
    """Turn any failure to read the directory into a `StateError` that names it."""
    try:
        yield
    except (OSError, sqlite3.Error, StateError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StateError(f"cannot read the state directory {directory}: {cause}") from None


def read_model_states(directory: Path) -> dict[str, dict[str, Any]]:
    """Each model version's state, sorted by key."""
    with naming_directory(directory), open_for_reading(directory) as store:
        states = {
            key: state
            for step, key, state in read_snapshots(store)
            if step.startswith(_MODELS_STEP)
        }
    return {key: states[key] for key in sorted(states)}


def active_models(
    config: Config, states: dict[str, dict[str, Any]]
) -> Iterator[tuple[str, ModelConfig, dict[str, Any]]]:
    """The key, section and state of each version that is configured and not retired."""
    for key, state in states.items():
        name, version = split_key(key)
        model = find_model(config.models, name)
        if model and not model.retired.has_version(version):
            yield key, model, state


def stored_labels(state: dict[str, Any]) -> dict[ThresholdKey, int]:
    """The thresholds that a model version's state holds, with the labels of their generations."""
    return {
        ThresholdKey(*stored["key"]): stored["current"]["counts"]["labels"]
        for stored in migrate(state["calibrator"])["controllers"]
    }
