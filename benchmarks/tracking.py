"""Tracking on real streams, beside certify, one calibration, and adaptive conformal inference."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.streams import INTERVAL, common_streams, moderation_stream, rare_streams
from rcps_ops import Calibrator

ACI_STEP = 0.005  # that of Gibbs and Candès, for each label of the budget
ACI_SCORES = 300  # the latest labelled events, whose quantile is the threshold
PARTS = ("common", "budgets", "rare", "odds", "moderation")
ODDS_FACTORS = (1, 50, 1 / 50)
MODERATION_DELAY = 24  # batches of an hour


def tracker(stream, seed, budget=None):
    return Calibrator(
        stream.risk,
        mode="track",
        initial_threshold=stream.initial_threshold,
        budget=budget or stream.budget,
        seed=seed,
    )


def track(stream, delay, seed, budget=None):
    return stream.serve(tracker(stream, seed, budget), delay)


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


def report_common(streams, delays, seeds, other_seeds):
    print("| stream | method | risk ÷ target | worst tenth ÷ target | at the safe end | cost |")
    for delay in delays:
        print(f"\nLabels {delay} batches late")
        results = []
        for name, stream in streams.items():
            results.append(compare(stream, delay, seeds, other_seeds))
            for method, figures in results[-1].items():
                show(name, method, figures)
        for method in results[0]:
            show("mean", method, np.mean([each[method] for each in results], axis=0))


def report_budgets(streams, budgets):
    for budget in budgets:
        print(f"\nA budget of {budget}, with labels 2 batches late")
        for name in ("flights", "flights, weak scores"):
            runs = (track(streams[name], 2, seed, budget)[0] for seed in range(2))
            show(name, "track", np.mean([streams[name].judge(each) for each in runs], axis=0))


def rare_figures(stream, delay, seed):
    """The risk, the time at the safe end, the cost, and the settled bound less the risk."""
    calibrator = tracker(stream, seed)
    thresholds, _ = stream.serve(calibrator, delay)
    risk, _, safe, cost = stream.judge(thresholds)
    progress = calibrator.progress
    settled = slice(progress.settled_events)
    errors, counted = stream.losses(thresholds[settled], settled)
    margin = progress.settled_risk_bound - errors.sum() / counted.sum()
    return risk, safe, cost, margin / stream.target


def report_rare(streams, delays, seeds):
    print(
        "\n| case | batches late | risk ÷ target | in the worst seed | at the safe end "
        "| median cost | settled bound less risk, ÷ target |"
    )
    for delay in delays:
        for name, stream in streams.items():
            runs = [rare_figures(stream, delay, seed) for seed in range(seeds)]
            risks, safe, costs, margins = np.transpose(runs)
            print(
                f"| {name} | {delay} | {with_error(risks)} | {risks.max():.2f} | {safe.mean():.2%} "
                f"| {np.median(costs):.2f} | {margins.mean():.2f} |",
                flush=True,
            )


def report_odds(streams, delay, seeds):
    print(f"\nLabels {delay} batches late\n| stream | mode | odds times | risk ÷ target | cost |")
    for name, original in streams.items():
        for mode, factor in product(("track", "certify"), ODDS_FACTORS):
            stream = original.with_odds(factor)
            runs = []
            for seed in range(seeds):
                if mode == "track":
                    calibrator = tracker(stream, seed)
                else:
                    calibrator = Calibrator(stream.risk, budget=stream.budget, seed=seed)
                runs.append(stream.judge(stream.serve(calibrator, delay)[0]))
            risks, _, _, costs = np.transpose(runs)
            figures = f"{with_error(risks)} | {with_error(costs)}"
            print(f"| {name} | {mode} | {factor:g} | {figures} |", flush=True)


def report_moderation(stream, seeds):
    print(
        "\n| hours late | risk ÷ target | most flagged by any run | runs that flagged everything |"
    )
    for delay in (0, MODERATION_DELAY):
        risks = []
        most_flagged = []
        for seed in range(seeds):
            thresholds, _ = track(stream, delay, seed)
            errors, counted = stream.losses(thresholds)
            risks.append(errors.sum() / counted.sum() / stream.target)
            most_flagged.append(np.mean(stream.scores >= thresholds.min()))
        everything = f"{most_flagged.count(1)} of {seeds}"
        print(
            f"| {delay} | {with_error(risks)} | {max(most_flagged):.0%} | {everything} |",
            flush=True,
        )


def with_error(values):
    """The mean and its standard error."""
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the .npz files; without it, only flights run")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--rare-seeds", type=int, default=40, help="moderation gets half as many")
    parser.add_argument("--certify-seeds", type=int, default=2, help="0 leaves out the baselines")
    parser.add_argument("--delays", type=int, nargs="*", default=[2, 30], help="in batches")
    parser.add_argument("--budgets", type=float, nargs="*", default=[0.01, 0.25, 1])
    arguments = parser.parse_args(argv)
    common = common_streams(arguments.data)
    rare = rare_streams(arguments.data)
    if "common" in arguments.parts:
        report_common(common, arguments.delays, arguments.seeds, arguments.certify_seeds)
    if "budgets" in arguments.parts:
        report_budgets(common, arguments.budgets)
    if "rare" in arguments.parts:
        report_rare(rare, arguments.delays, arguments.rare_seeds)
    if "odds" in arguments.parts:
        streams = common | rare
        chosen = {name: streams[name] for name in ("census", "D") if name in streams}
        report_odds(chosen, max(arguments.delays, default=0), arguments.seeds)
    if "moderation" in arguments.parts and arguments.data:
        report_moderation(moderation_stream(arguments.data), arguments.rare_seeds // 2)


if __name__ == "__main__":
    main()
