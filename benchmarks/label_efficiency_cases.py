"""The populations on which label efficiency is measured."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rcps_ops import make_risk
from rcps_ops.core.heuristics.policies.recalibration import log_odds
from rcps_ops.core.risks.rules import sigmoid
from rcps_ops.evaluation.simulation import Population, paper_population
from rcps_ops.io.datasets import Dataset


@dataclass(frozen=True)
class FileCase:
    file: str
    risk: str
    target: float
    sets: str | None = None

    def population(self, directory, grid_size=None):
        with np.load(Path(directory) / f"{self.file}.npz") as arrays:
            data = Dataset(arrays["scores"].astype(np.float64), arrays["labels"])
        return Population(
            make_risk(self.risk, self.target, sets=self.sets, grid_size=grid_size), data
        )


FILE_CASES = {
    "census-fp": FileCase("census_employment", "false_positive", 0.05),
    "census-fn": FileCase("census_employment", "false_negative", 0.02),
    "toxicity": FileCase("toxicity_perspective", "false_negative_rate", 0.2),
    "pathmnist": FileCase("pathmnist_resnet50", "miscoverage", 0.05, sets="threshold"),
    "cifar100": FileCase("cifar100_repvgg", "miscoverage", 0.1),
    "chestxray": FileCase("chestxray14_densenet", "missed_labels", 0.1),
    "yeast": FileCase("yeast_expression", "interval_miscoverage", 0.1),
}


def miscalibrated_population(rows=200_000):
    """Far too sure, biased upward, and wrong in waves that no monotone recalibration can undo."""
    inputs, draws = np.random.default_rng(0).random((2, rows))
    labels = draws < inputs + 0.3 * np.sin(8 * np.pi * inputs)
    scores = sigmoid(3 * log_odds(inputs) + 4)
    return Population(make_risk("false_positive", 0.1), Dataset(scores, labels))


def hidden_cause_population(rows=200_000):
    """The score is calibrated but blind to the main cause, which is one of four features."""
    generator = np.random.default_rng(0)
    seen, features = generator.normal(size=rows), generator.normal(size=(rows, 4))
    labels = seen + 3 * features[:, 0] > generator.normal(size=rows)
    # P(label | seen) = Φ(seen / √10), and Φ(x) is close to sigmoid(1.7 x).
    scores = sigmoid(1.7 * seen / 10**0.5)
    return Population(make_risk("false_positive", 0.1), Dataset(scores, labels, features))


SIMULATED_CASES = {"simulation": paper_population, "miscalibrated": miscalibrated_population}
