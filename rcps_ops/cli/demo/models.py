"""The demo's models. Each is a finite population, so the true risk of a threshold is known."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.config.models import ModelConfig
from rcps_ops.core.risks.rules import sigmoid
from rcps_ops.errors import import_extra

_SHARED_SETTINGS = {"confidence": 0.99, "budget": 0.15}


@dataclass
class DemoModel:
    name: str
    about: str
    settings: dict[str, Any]
    scores: Floats
    labels: Ints
    _risks: dict[float, float] = field(init=False)

    def __post_init__(self) -> None:
        risk = ModelConfig(**self.settings).built_risk
        curve = risk.curve(self.scores, self.labels)
        self._risks = dict(zip(risk.thresholds.tolist(), curve.tolist(), strict=True))

    def true_risk(self, threshold: float) -> float:
        return self._risks[threshold]


def digits() -> DemoModel:
    """The UCI handwritten digits (Alpaydin and Kaynak), as scikit-learn ships them."""
    images, labels = import_extra("sklearn.datasets", "demo").load_digits(return_X_y=True)
    classifier = import_extra("sklearn.linear_model", "demo").LogisticRegression(max_iter=500)
    # So few examples leave it with errors worth guarding against.
    classifier.fit(images[:100] / 16, labels[:100])
    return DemoModel(
        "digits",
        "a real classifier, trained just now; returns a set of digits",
        {"risk": "miscoverage", "sets": "threshold", "target_risk": 0.1, **_SHARED_SETTINGS},
        classifier.predict_proba(images[100:] / 16),
        labels[100:],
    )


def fraud(rng: np.random.Generator) -> tuple[DemoModel, DemoModel]:
    """A simulated fraud model, before and after much of the fraud learns to look harmless."""
    scores = sigmoid(rng.normal(-1.2, 1.8, 100_000))
    before = DemoModel(
        "fraud",
        "simulated payments; flags the suspicious ones",
        {"risk": "false_negative", "target_risk": 0.05, **_SHARED_SETTINGS},
        scores,
        (rng.random(len(scores)) < scores).astype(np.intp),
    )
    disguised = (before.labels == 1) & (rng.random(len(scores)) < 0.55)
    return before, replace(before, scores=np.where(disguised, scores / 4, scores))
