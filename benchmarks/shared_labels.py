"""What one budget buys for segments and for two versions, and what skipped labels cost."""

import argparse
from collections import deque
from pathlib import Path

import numpy as np

from benchmarks.streams import Stream, flights, read_arrays
from rcps_ops import Calibrator, make_risk


def by_carrier(arrays, seeds):
    stream = Stream(arrays["scores"], arrays["labels"], "false_negative_rate", 0.2)
    carriers = arrays["carrier"].astype(str)
    names, counts = np.unique(carriers, return_counts=True)
    largest, options = (
        names[np.argsort(-counts)[:9]],
        {"initial_threshold": stream.initial_threshold},
    )
    results = []
    for seed in range(seeds):
        overall = stream.serve(Calibrator(stream.risk, mode="track", seed=seed, **options), 2)[0]
        calibrator = Calibrator(stream.risk, mode="track", segments=True, seed=seed, **options)
        own, waiting, spent = np.empty(len(carriers)), deque(), 0
        for rows in stream.batches():
            for name in set(carriers[rows]):
                state = calibrator.get(segment=name) or calibrator
                own[rows][carriers[rows] == name] = state.threshold
            requests = calibrator.observe(stream.scores[rows], segments=carriers[rows])
            waiting.append((requests.ids, stream.labels[rows][requests.rows]))
            spent += len(requests.ids)
            if len(waiting) > 2:
                calibrator.settle(*waiting.popleft())
        for name in largest:
            rows, progress = carriers == name, calibrator.get(segment=name).progress
            risks = [
                np.divide(*np.sum(stream.losses(each[rows], rows), 1)) for each in (overall, own)
            ]
            is_within = risks[1] <= progress.risk_bound
            results.append([rows.sum(), progress.labels, *risks, progress.risk_bound, is_within])
    print("| carrier | flights | labels | one threshold | its own | its bound | runs within it |")
    for name, row in zip(largest, np.reshape(results, (seeds, 9, -1)).mean(axis=0), strict=True):
        print(f"| {name} |", "{:,.0f} | {:,.0f} | {:.1%} | {:.1%} | {:.1%} | {:.0%} |".format(*row))
    print(f"The last run labelled {spent / len(carriers):.2%} of all flights.")


def two_versions(arrays):
    """Versions with one seed share their draws, as they do in the service."""
    order = np.random.default_rng(0).permutation(len(arrays["labels"]))
    for mode, rows in (("certify", order), ("track", slice(None))):
        for risk, target in (
            ("false_negative", 0.05),
            ("false_positive", 0.05),
            ("false_negative_rate", 0.2),
        ):
            asked = []
            for column in ("scores", "scores_weak"):
                stream = Stream(arrays[column][rows], arrays["labels"][rows], risk, target)
                sampled = stream.serve(Calibrator(stream.risk, mode=mode), 2)[1]
                asked.append(np.concatenate([each for each, _ in sampled]))
            ratio = len(np.union1d(*asked)) / np.mean([len(each) for each in asked])
            print(f"Two versions, {mode}, {risk}: {ratio:.2f} times the labels of one", flush=True)


def skipped_labels(census, trials):
    scores, labels = census["scores"], census["labels"]
    risk = make_risk("false_negative", 0.02)
    true_risk = dict(zip(risk.thresholds, risk.curve(scores, labels.tolist()), strict=True))
    for rule, share in (("error", 0), ("error", 0.1), ("exclude_skipped", 0.1)):
        risks = []
        for seed in range(trials):
            rng, calibrator = (
                np.random.default_rng(seed),
                Calibrator(risk, missing_labels=rule, seed=seed),
            )
            spent = 0
            while spent < 2500:
                rows = rng.integers(len(scores), size=2000)
                requests = calibrator.observe(scores[rows], max_requests=2500 - spent)
                is_skipped = rng.random(len(requests.ids)) < share
                answers = np.where(is_skipped, None, labels[rows[requests.rows]])
                calibrator.settle(requests.ids, answers)
                spent += len(requests.ids)
            risks.append(true_risk[calibrator.threshold])
        unsafe = np.sum(np.array(risks) > risk.target)
        print(
            f"{rule}, {share:.0%} skipped: mean risk {np.mean(risks):.4f}, unsafe {unsafe} of {trials}"
        )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the .npz files; without it, only flights run")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args(argv)
    arrays = flights(arguments.data)
    two_versions(arrays)
    if arguments.data:
        skipped_labels(read_arrays(arguments.data, "census_employment"), arguments.trials)
    by_carrier(arrays, arguments.seeds)


if __name__ == "__main__":
    main()
