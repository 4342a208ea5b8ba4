"""Tracking on real streams, beside certify, one calibration, and adaptive conformal inference."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.streams import INTERVAL, all_streams
from rcps_ops import Calibrator

ACI_STEP = 0.005  # that of Gibbs and Candès, for each label of the budget
ACI_SCORES = 300  # the latest labelled events, whose quantile is the threshold


def track(stream, delay, seed, budget=None):
    calibrator = Calibrator(
        stream.risk,
        mode="track",
        initial_threshold=stream.initial_threshold,
        budget=budget or stream.budget,
        seed=seed,
    )
    return stream.serve(calibrator, delay)


def adaptive_conformal(stream, delay, sampled):
    """Gibbs and Candès' update of the level, on the labels that tracking asked for, by IPW."""
    sign = -1 if stream.risk_name == "false_negative" else 1
    if stream.risk_name == INTERVAL:
        nonconformity = np.abs(stream.scores - stream.labels)
    else:
        can_err = stream.labels == (stream.risk_name == "false_negative")
        nonconformity = np.where(can_err, sign * stream.scores, min(sign, 0))
    thresholds = np.empty(len(stream.scores))
    threshold, level = stream.initial_threshold, stream.target
    recent, weights = np.empty(0, np.intp), np.empty(0)
    for number, rows in enumerate(stream.batches()):
        thresholds[rows] = threshold
        if number < delay:
            continue
        labelled, q = sampled[number - delay]
        errors = stream.losses(thresholds[labelled], labelled)[0] @ (1 / q)
        level += ACI_STEP * stream.budget * (stream.target * stream.batch - errors)
        recent, weights = np.r_[recent, labelled][-ACI_SCORES:], np.r_[weights, 1 / q][-ACI_SCORES:]
        if level <= 0:
            threshold = stream.risk.thresholds[-1]
        elif len(recent) == ACI_SCORES:
            values, share = nonconformity[recent], max(1 - level, 0)
            threshold = sign * np.quantile(values, share, weights=weights, method="inverted_cdf")
    return thresholds


def compare(stream, delay, seeds, other_seeds):
    """The mean figures of each method."""
    runs = [track(stream, delay, seed) for seed in range(seeds)]
    thresholds = {"track": [served for served, _ in runs]}
    if other_seeds:
        certifiers = (
            Calibrator(stream.risk, budget=stream.budget, seed=seed) for seed in range(other_seeds)
        )
        thresholds |= {
            "certify": [stream.serve(each, delay)[0] for each in certifiers],
            "calibrated once": [np.full(len(stream.scores), stream.fitted_threshold(0.1))],
            "adaptive conformal": [adaptive_conformal(stream, delay, each) for _, each in runs],
        }
    return {
        method: np.mean([stream.judge(served) for served in each], axis=0)
        for method, each in thresholds.items()
    }


def show(name, method, figures):
    risk, tenth, safe, cost = figures
    print(f"| {name} | {method} | {risk:.3f} | {tenth:.2f} | {safe:.1%} | {cost:.3f} |", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the .npz files; without it, only flights run")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--certify-seeds", type=int, default=2, help="0 leaves out the baselines")
    parser.add_argument("--delays", type=int, nargs="*", default=[2, 15], help="in batches")
    parser.add_argument("--budgets", type=float, nargs="*", default=[0.01, 0.25, 1])
    arguments = parser.parse_args(argv)
    streams = all_streams(arguments.data)
    print("| stream | method | risk ÷ target | worst tenth ÷ target | at the safe end | cost |")
    for delay in arguments.delays:
        print(f"\nLabels {delay} batches late")
        results = []
        for name, stream in streams.items():
            results.append(compare(stream, delay, arguments.seeds, arguments.certify_seeds))
            for method, figures in results[-1].items():
                show(name, method, figures)
        for method in results[0]:
            show("mean", method, np.mean([each[method] for each in results], axis=0))
    for budget in arguments.budgets:
        print(f"\nA budget of {budget}, with labels 2 batches late")
        for name in ("flights", "flights, weak scores"):
            runs = (track(streams[name], 2, seed, budget)[0] for seed in range(2))
            show(name, "track", np.mean([streams[name].judge(each) for each in runs], axis=0))


if __name__ == "__main__":
    main()
