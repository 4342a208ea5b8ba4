"""A warm start beside MAPIE's methods, on the same random samples of a labelled population."""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
from mapie.risk_control import BinaryClassificationController

from benchmarks.streams import read_arrays
from rcps_ops import Calibrator, make_risk

CONFIDENCE = 0.95
MAPIE_METHODS = ("bonferroni_holm", "fixed_sequence", "split_fixed_sequence")
LEARNING_SHARE = 0.3  # of the sample, from which the split method learns its order
CASES = (("precision", 0.9), ("precision", 0.8), ("recall", 0.9))


def populations(directory):
    census = read_arrays(directory, "census_employment")
    cifar = read_arrays(directory, "cifar100_repvgg")
    is_right = cifar["scores"].argmax(axis=1) == cifar["labels"]
    return {
        "census": (census["scores"], census["labels"].astype(int)),
        "CIFAR-100, top class is right": (cifar["scores"].max(axis=1), is_right.astype(int)),
    }


def ours(measure, at_least, scores, labels):
    """Gives a function from scores to flags."""
    calibrator = Calibrator(make_risk(measure, at_least=at_least), confidence=CONFIDENCE)
    calibrator.warm_start(scores, labels)
    compare = np.greater if measure == "precision" else np.greater_equal
    return lambda scores: compare(scores, calibrator.threshold)


def mapie(method, measure, at_least, scores, labels):
    controller = BinaryClassificationController(
        lambda x: np.column_stack([1 - x[:, 0], x[:, 0]]),
        measure,
        at_least,
        CONFIDENCE,
        # Its default grid, but without thresholds that flag nothing, whose p-value is NaN.
        list_predict_params=np.arange(math.ceil(100 * scores.max())) / 100,
        fwer_method=method,
    )
    inputs, learning = scores[:, None], 0
    with warnings.catch_warnings(action="ignore"):
        if method == "split_fixed_sequence":
            learning = int(LEARNING_SHARE * len(scores))
            controller.learn_fixed_sequence_order(inputs[:learning], labels[:learning], binary=True)
        controller.calibrate(inputs[learning:], labels[learning:])
    threshold = controller.best_predict_param
    if threshold is None:  # nothing was certified, so the safe end is served
        threshold = np.inf if measure == "precision" else -np.inf
    return lambda scores: scores >= threshold


def judge(measure, at_least, flags, labels):
    """The usefulness (recall for precision, and precision for recall), and whether it is unsafe."""
    hits = np.sum(flags & (labels == 1))
    precision, recall = hits / flags.sum() if flags.any() else 1.0, hits / labels.sum()
    return (
        (recall, precision < at_least) if measure == "precision" else (precision, recall < at_least)
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the .npz files")
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args(argv)
    print(f"| data | goal | labels | ours | {' | '.join(MAPIE_METHODS)} | ÷ best | ours unsafe |")
    for name, (scores, labels) in populations(arguments.data).items():
        for measure, at_least in CASES:
            for size in (500, 2500):
                rng, results = np.random.default_rng(0), []
                for _ in range(arguments.trials):
                    rows = rng.integers(len(scores), size=size)
                    case = (measure, at_least, scores[rows], labels[rows])
                    rules = [ours(*case), *(mapie(method, *case) for method in MAPIE_METHODS)]
                    results.append([judge(*case[:2], rule(scores), labels) for rule in rules])
                useful, unsafe = np.mean(results, axis=0).T
                print(
                    f"| {name} | {measure} ≥ {at_least} | {size} | "
                    + " | ".join(f"{each:.3f}" for each in useful)
                    + f" | {useful[0] / max(useful[1:].max(), 1e-9):.3f} | {unsafe[0]:.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
