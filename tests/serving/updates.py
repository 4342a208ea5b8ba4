"""Threshold messages for the tests."""

import json
import runpy
import subprocess

import pytest

from rcps_ops.messages import ThresholdUpdate
from rcps_ops.serving import ServedThreshold
from tests.support.needs import CHECKOUT, needs_program

GENERATOR = runpy.run_path(str(CHECKOUT / "schemas" / "make_vectors.py"))
VECTORS_FILE = CHECKOUT / "schemas" / "decision-vectors.json"
VECTORS = json.loads(VECTORS_FILE.read_text())


def message(threshold, model="spam", **changes):
    """A certified threshold for false_positive."""
    base = VECTORS[0]["update"]
    return {**base, "model": model, "threshold": threshold, "beta": threshold, **changes}


def tracking(threshold, **changes):
    return message(threshold, status="tracking", beta=None, allowance=12.5, **changes)


def served(risk, index, **changes):
    at_index = {"threshold": risk.thresholds[index], "beta": risk.betas[index]}
    return ServedThreshold(
        **message(0, rule=risk.rule, risk=risk.name, logits=risk.logits) | at_index | changes
    )


def unpack_release(commit, directory):
    """Put the package as it was released into `directory`."""
    command = [needs_program("git"), "archive", commit, "rcps_ops"]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone whose history has the commit {commit}")
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)


def publish_as_the_service(kafka, *messages):
    """Write with the service's own key and encoding, which qualify names and segments."""
    for update in map(ThresholdUpdate.model_validate, messages):
        value = update.model_dump_json().encode()
        kafka.send(kafka.topics["thresholds"], [value], key=update.key, partition=0)


def publish(kafka, threshold, model="spam", partition=0, **changes):
    value = None if threshold is None else message(threshold, model, **changes)
    key = "@".join([model, *filter(None, [changes.get("model_version")])])
    kafka.send(kafka.topics["thresholds"], [value], key=key, partition=partition)
