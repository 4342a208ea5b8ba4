"""Call these in a test or fixture. Each returns what was asked for, or skips with the reason."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rcps_ops.cli.local_broker.java import find_java, kafka_class_path
from rcps_ops.errors import BrokerError

CHECKOUT = Path(__file__).resolve().parents[2]


@functools.cache
def _runs(path):
    """A program can be on PATH and still fail, as a pyenv shim of another version does."""
    try:
        return subprocess.run([path, "--version"], capture_output=True, timeout=300).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def needs_program(name, variable=None):
    """The path of a working program on PATH, or of the one that an environment variable names."""
    if named := os.environ.get(variable or ""):
        return named
    path = shutil.which(name)
    if path is None or not _runs(path):
        hint = f", or its path in {variable}" if variable else ""
        pytest.skip(f"needs a working {name} on PATH{hint}")
    return path


@functools.cache
def _why_no_kafka():
    """Remembered, since Maven can take long to find that there is no network."""
    try:
        find_java()
        kafka_class_path()
    except BrokerError as error:
        return str(error)[:300]
    return None


@functools.cache
def needs_java():
    """The path of a Java that can run Apache Kafka, if Maven is there and can fetch its jars."""
    needs_program("mvn")
    if _why_no_kafka():
        pytest.skip(_why_no_kafka())
    return find_java()


def needs_torch():
    return pytest.importorskip("torch", reason="needs the 'torch' extra")


def shared_data(name):
    """The arrays of ../shared/data/NAME.npz, by name."""
    path = CHECKOUT.parent / "shared" / "data" / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"needs the real scores in {path}")
    with np.load(path) as arrays:
        return dict(arrays)
