"""Labels as a review team makes them: reviewed events, corrections, chargebacks and weights.

python -m benchmarks.review_team --data DIRECTORY
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.streams import PRECISION, RECALL, Stream, rare_streams, read_arrays
from benchmarks.tracking import tracker, with_error
from rcps_ops import Calibrator, make_risk

PARTS = ("reviewed", "corrections", "chargebacks", "weights")
GOAL = 0.6  # of the target: the true risk at which a certified threshold counts as useful
TEAM_THRESHOLD = 0.3215  # flags 6% of the comments, and finds half of the toxic ones
BATCH, MOST_BATCHES = 5000, 1000


def labels_to_certify(stream, seed, *, budget, marks=None, weights=None, **settings):
    """The paid labels after which a useful threshold is certified, on draws from the stream."""
    rng = np.random.default_rng(seed)
    calibrator = Calibrator(stream.risk, budget=budget, seed=seed, max_pending=10**6, **settings)
    for batch in range(MOST_BATCHES):
        rows = rng.integers(len(stream.scores), size=BATCH)
        reviewed = None if marks is None else marks[rows]
        own_weights = None if weights is None else weights(rng)
        calibrator.observe(stream.scores[rows], reviewed=reviewed, weights=own_weights)
        known = calibrator._own.current.pending.records["key"].astype(int)
        calibrator.settle(known, stream.labels[rows][known - batch * BATCH])
        errors, counted = stream.losses(calibrator.threshold, slice(100_000))
        if errors.sum() >= GOAL * stream.target * max(counted.sum(), 1):
            break
    return calibrator.progress.requests


def median_labels(stream, seeds, **options):
    return np.median([labels_to_certify(stream, seed, **options) for seed in range(seeds)])


def report_reviewed(streams, seeds):
    print("| case | paid labels | with reviews | ratio |")
    for name, stream in streams.items():
        plain = median_labels(stream, seeds, budget=stream.budget)
        if stream.risk_name == PRECISION:
            # The team goes on reviewing the 6% that it flags today.
            marks = stream.scores >= np.quantile(stream.scores, 0.94)
            free = median_labels(stream, seeds, budget=stream.budget, marks=marks)
        else:
            free = median_labels(stream, seeds, budget=stream.budget, reviewed="flagged")
        print(f"| {name} | {plain:,.0f} | {free:,.0f} | {free / plain:.2f} |", flush=True)


def share_flagged(comments, seed, mislabelled, corrections):
    """Over 30 days of 2,000 labels. Wrong labels are corrected a day later, and final after two."""
    rng, due, shares = np.random.default_rng(seed), defaultdict(list), []
    calibrator = Calibrator(
        make_risk("recall", at_least=0.5),
        mode="track",
        initial_threshold=TEAM_THRESHOLD,
        corrections=corrections,
        seed=seed,
    )
    for quarter in range(4 * 30):
        rows = rng.integers(len(comments.scores), size=10_000)
        shares.append(np.mean(comments.scores >= calibrator.threshold))
        requests = calibrator.observe(comments.scores[rows], deadline=quarter + 8)
        truth = comments.labels[rows][requests.rows] == 1
        is_wrong = ~truth & (rng.random(len(truth)) < mislabelled)
        calibrator.settle(requests.ids, truth | is_wrong)
        if corrections:
            due[quarter + 4] = np.array(requests.ids)[is_wrong]
            calibrator.settle(due[quarter], [False] * len(due[quarter]))
        calibrator.expire(quarter)
    return np.mean(shares)


def report_corrections(comments, seeds):
    print("\n| labels | share flagged, % |")
    cases = {"clean": (0, False), "1% wrong": (0.01, False), "1% wrong, corrected": (0.01, True)}
    for name, case in cases.items():
        shares = [100 * share_flagged(comments, seed, *case) for seed in range(seeds)]
        print(f"| {name} | {with_error(shares)} |", flush=True)


def with_chargebacks(stream, seed):
    """A batch stands for a day. A positive is reported within 30, and a negative never."""
    rng, due = np.random.default_rng(seed), defaultdict(list)
    calibrator = Calibrator(
        stream.risk,
        mode="track",
        initial_threshold=stream.initial_threshold,
        budget=stream.budget,
        missing_labels="negative",
        seed=seed,
    )
    thresholds = np.empty(len(stream.scores))
    for day, rows in enumerate(stream.batches()):
        thresholds[rows] = calibrator.threshold
        requests = calibrator.observe(stream.scores[rows], deadline=day + 30)
        for event in np.array(requests.ids, int)[stream.labels[rows][requests.rows] == 1]:
            due[day + rng.integers(31)].append(event)
        calibrator.settle(due[day], [1] * len(due[day]))
        calibrator.expire(day)
    return thresholds


def report_chargebacks(streams, seeds):
    print("\n| case | labels | risk ÷ target | at the safe end | median cost |")
    methods = {
        "prompt": lambda stream, seed: stream.serve(tracker(stream, seed), 0)[0],
        "chargebacks": with_chargebacks,
    }
    for name, stream in streams.items():
        for method, serve in methods.items():
            runs = [stream.judge(serve(stream, seed)) for seed in range(seeds)]
            risks, _, safe, costs = np.transpose(runs)
            figures = f"{with_error(risks)} | {safe.mean():.1%} | {np.median(costs):.2f}"
            print(f"| {name} | {method} | {figures} |", flush=True)


def report_weights(stream, seeds):
    """The weights are unrelated to the scores, so each threshold has the same true risk."""
    cap = np.exp(1.5 * 3.09)  # the 99.9th percentile

    def weights(rng):
        return rng.lognormal(0, 1.5, BATCH)

    plain = median_labels(stream, seeds, budget=0.02)
    weighted = median_labels(stream, seeds, budget=0.02, weights=weights, max_weight=cap)
    print(f"\nUnweighted: {plain:,.0f} labels. Weighted: {weighted / plain:.2f} times as many.")
    capped = np.minimum(np.random.default_rng(0).lognormal(0, 1.5, 10**6), cap)
    ratio = np.mean(capped**2) / capped.mean() ** 2
    print(f"Sampling that ignores the weights has {ratio:.1f} times the variance.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the .npz files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=12)
    arguments = parser.parse_args()
    toxicity = read_arrays(arguments.data, "toxicity_perspective")
    comments = Stream(toxicity["scores"], toxicity["labels"], RECALL, 0.1)
    rare = rare_streams(arguments.data)
    if "reviewed" in arguments.parts:
        precision = Stream(comments.scores, comments.labels, PRECISION, 0.8, budget=0.01)
        streams = {"toxicity, recall 90%": comments, "toxicity, precision 20%": precision}
        report_reviewed(streams | {name: rare[name] for name in "ACF"}, arguments.seeds)
    if "corrections" in arguments.parts:
        report_corrections(comments, arguments.seeds)
    if "chargebacks" in arguments.parts:
        report_chargebacks({name: rare[name] for name in "ADF"}, arguments.seeds)
    if "weights" in arguments.parts:
        census = read_arrays(arguments.data, "census_employment")
        rows = np.random.default_rng(0).permutation(len(census["scores"]))
        stream = Stream(census["scores"][rows], census["labels"][rows], RECALL, 0.02)
        report_weights(stream, 8 * arguments.seeds)  # single runs differ by a factor of five


if __name__ == "__main__":
    main()
