"""The demo's models. Each is a finite population, so the true risk of a threshold is known."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.config.models import ModelConfig
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.rules import sigmoid
from rcps_ops.errors import import_extra

_SHARED_SETTINGS = {"confidence": 0.99, "budget": 0.15}


@dataclass
class DemoModel:
    """A model's settings, and the population that its events are drawn from."""

    name: str
    about: str
    settings: dict[str, Any]
    scores: Floats
    labels: Ints
    shifted_scores: Floats | None = None
    _risk: Risk = field(init=False)
    _true_risks: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._risk = ModelConfig(**self.settings).built_risk
        self._true_risks = self._risk.curve(self.scores, self.labels)

    @property
    def safe_end(self) -> float:
        return float(self._risk.thresholds[-1])

    def true_risk(self, threshold: float) -> float:
        return float(self._true_risks[np.abs(self._risk.thresholds - threshold).argmin()])

    def shifted(self) -> Self:
        """The model on its other population, if it has one. A second shift undoes the first."""
        if self.shifted_scores is None:
            return self
        return replace(self, scores=self.shifted_scores, shifted_scores=self.scores)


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


def fraud(rng: np.random.Generator) -> list[DemoModel]:
    """A simulated fraud model in each mode. After the shift, much of the fraud looks harmless."""
    scores = sigmoid(rng.normal(-1.2, 1.8, 100_000))
    labels = (rng.random(len(scores)) < scores).astype(np.intp)
    # Disguised fraud swaps scores with honest payments, so only the labels can show the shift.
    disguised = np.flatnonzero((labels == 1) & (rng.random(len(scores)) < 0.55))
    honest = rng.choice(np.flatnonzero(labels == 0), len(disguised), replace=False)
    shifted_scores = scores.copy()
    shifted_scores[disguised] = scores[honest]
    shifted_scores[honest] = scores[disguised]
    certified = DemoModel(
        "fraud",
        "simulated payments; flags the suspicious ones",
        {"risk": "false_negative", "target_risk": 0.05, **_SHARED_SETTINGS},
        scores,
        labels,
        shifted_scores=shifted_scores,
    )
    tracked = replace(
        certified,
        name="fraud-tracked",
        about="the same model in track mode, from today's threshold",
        settings=certified.settings | {"mode": "track", "initial_threshold": 0.2},
    )
    return [certified, tracked]
