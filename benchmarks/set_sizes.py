"""Compare the ways to build prediction sets: `python -m benchmarks.set_sizes SCORES.npz`.

The file holds `scores`, a row of class probabilities for each event, and `labels`. It is the
population: each run labels a sample of its rows, and the result is measured on all of them.
"""

import argparse

import numpy as np

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.risks.rules import RULES

METHODS = {
    "threshold": {"sets": "threshold"},
    "cumulative": {"sets": "cumulative"},
    "raps": {"sets": "raps"},
    "raps, penalty 0.1, 1 free class": {
        "sets": "raps",
        "raps_penalty": 0.1,
        "raps_free_classes": 1,
    },
}


def measure(risk, scores, labels, sample):
    """The coverage, and the mean and 99th percentile of the size, at the certified threshold."""
    calibrator = Calibrator(risk, policy="all")
    calibrator.settle(calibrator.observe(scores[sample]).ids, labels[sample])
    members = RULES[risk.rule].decide(scores, calibrator.threshold)
    sizes = members.sum(axis=1)
    return members[np.arange(len(labels)), labels].mean(), sizes.mean(), np.quantile(sizes, 0.99)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--labels", type=int, default=2500)
    parser.add_argument("--runs", type=int, default=10)
    arguments = parser.parse_args()
    with np.load(arguments.file) as arrays:
        scores, labels = arrays["scores"].astype(np.float64), arrays["labels"]
    shape = (arguments.runs, arguments.labels)
    samples = np.random.default_rng(0).integers(len(labels), size=shape)
    print("| At least | Sets | Coverage | Mean size | 99th percentile |\n|---|---|---|---|---|")
    for at_least in (0.9, 0.95):
        for name, options in METHODS.items():
            risk = make_risk("coverage", at_least=at_least, **options)
            results = [measure(risk, scores, labels, sample) for sample in samples]
            coverage, mean, high = np.mean(results, axis=0)
            print(f"| {at_least} | {name} | {coverage:.3f} | {mean:.1f} | {high:.0f} |")


if __name__ == "__main__":
    main()
