"""Calibration inside your own scoring flow, with a risk of your own, on simulated payments.

python -m bytewax.run flows.embedded
"""

import random
from collections.abc import Iterator
from typing import Any

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource
from numpy.typing import NDArray

from rcps_ops import CustomRisk
from rcps_ops.dataflow import calibrate

LARGEST_PAYMENT = 500.0


class MissedFraud(CustomRisk):
    """The fraud that passes unflagged, for each payment, as a share of the largest payment."""

    rule = "score >= threshold"
    thresholds = np.linspace(1, 0, 201)

    def loss(self, scores: float, label: float, thresholds: NDArray[np.float64]) -> Any:
        return label / LARGEST_PAYMENT * (scores < thresholds)


def payments() -> Iterator[dict[str, Any]]:
    rng = random.Random(0)
    for number in range(10_000):
        oddness = rng.random()
        amount = rng.uniform(0, LARGEST_PAYMENT)
        lost = amount if rng.random() < oddness**2 else 0.0
        yield {"id": number, "oddness": oddness, "lost": lost}


def score(payment: dict[str, Any]) -> dict[str, Any]:
    return {"model": "fraud", "event_id": payment["id"], "score": payment["oddness"] ** 2}


def outcome(payment: dict[str, Any]) -> dict[str, Any]:
    return {"model": "fraud", "event_id": payment["id"], "label": payment["lost"]}


flow = Dataflow("payments")
stream = op.input("payments", flow, TestingSource(payments(), batch_size=500))
# Here every outcome is known at once. Only the requested ones are used.
out = calibrate(
    "calibrate",
    op.map("score", stream, score),
    op.map("outcome", stream, outcome),
    {"fraud": {"risk": MissedFraud(), "target_risk": 0.02, "budget": 0.3}},
)
op.inspect("show", out.thresholds, lambda _, update: print(update.model_dump_json()))
