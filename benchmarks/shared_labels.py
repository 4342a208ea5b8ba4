"""What one budget buys for segments and for two versions, and what skipped labels cost."""

import argparse
from collections import deque
from pathlib import Path

import numpy as np

from benchmarks.streams import Stream, flights, read_arrays
from rcps_ops import Calibrator, make_risk
from rcps_ops.messages import LabelRequest
from tests.support.processors import ProcessorDriver, answer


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


def serve_versions(columns, labels, **settings):
    """The events that the service's controllers ask about, and each one's last threshold."""
    drivers, asked = [ProcessorDriver(**settings) for _ in columns], 0
    for start in range(0, len(labels), 1000):
        wanted = [
            {
                each.event_id
                for each in driver.send(scores[start : start + 1000])
                if isinstance(each, LabelRequest)
            }
            for driver, scores in zip(drivers, columns, strict=True)
        ]
        union = sorted(set.union(*wanted))
        asked += len(union)
        for driver, own in zip(drivers, wanted, strict=True):
            answers = [
                answer(at, int(labels[int(at)]))._replace(is_shared=at not in own) for at in union
            ]
            driver.processor.on_labels(answers, driver.now)
            driver.checkpoint()
            driver.processor.emit_thresholds(driver.now)
    return asked, [driver.report.update.threshold for driver in drivers]


def two_versions(arrays, seeds):
    """On 100,000 flights in random order, so that certify's assumption holds."""
    for risk_name, target in (("false_negative", 0.05), ("false_positive", 0.05)):
        risk, results = make_risk(risk_name, target), []
        columns = arrays["scores"], arrays["scores_weak"]
        curves = [
            dict(zip(risk.thresholds, risk.curve(each, arrays["labels"].tolist()), strict=True))
            for each in columns
        ]
        for seed in range(seeds):
            rows = np.random.default_rng(seed).integers(len(arrays["labels"]), size=100_000)
            scores, labels = [each[rows] for each in columns], arrays["labels"][rows]
            settings = {"risk": risk_name, "target_risk": target, "seed": seed}
            alone = [serve_versions([each], labels, **settings) for each in scores]
            asked, thresholds = serve_versions(scores, labels, **settings)
            apart = [curve[own[1][0]] for curve, own in zip(curves, alone, strict=True)]
            together = [curve[own] for curve, own in zip(curves, thresholds, strict=True)]
            results.append(
                [asked / np.mean([own[0] for own in alone]), np.mean(apart), np.mean(together)]
            )
        line = "{:.2f} times the labels of one; mean true risk {:.4f} apart, and {:.4f} together"
        print(f"Two versions, {risk_name}:", line.format(*np.mean(results, axis=0)), flush=True)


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
        figures = f"mean risk {np.mean(risks):.4f}, unsafe {unsafe} of {trials}"
        print(f"{rule}, {share:.0%} skipped: {figures}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the .npz files; without it, only flights run")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args(argv)
    arrays = flights(arguments.data)
    two_versions(arrays, 2 * arguments.seeds)
    if arguments.data:
        skipped_labels(read_arrays(arguments.data, "census_employment"), arguments.trials)
    by_carrier(arrays, arguments.seeds)


if __name__ == "__main__":
    main()
