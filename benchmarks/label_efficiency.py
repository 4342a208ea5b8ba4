"""Measure what each policy certifies for its labels, for benchmarks/README.md.

Run `python -m benchmarks.label_efficiency` in a clone with the extras `plots` and `torch`.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.label_efficiency_cases import (
    FILE_CASES,
    SIMULATED_CASES,
    hidden_cause_population,
)
from rcps_ops.evaluation import figures
from rcps_ops.evaluation.planning import forecast
from rcps_ops.evaluation.simulation import PAPER_BUDGET, POLICY_ORDER, run_trials, stops_until

LABELS = 2500
STOPS = stops_until(LABELS)
RARE_STOPS = [*STOPS, 3500, 5000, 6500, 8000, 10_000]
SMALL_BUDGET = 0.05
WELL_CALIBRATED = ("simulation", "census-fp", "census-fn")
COMMON_TARGETS = np.array([0.01, 0.02, 0.05, 0.1, 0.2])
FINEST_GRID = 200_000


def labels_to_match(outcomes, reference, labels):
    """The labels after which a policy's mean slack is the reference's after `labels`.

    Gives a bootstrap standard error too. Beyond the last stop, slack is taken to fall as 1/√labels.
    """

    def match(slacks, wanted):
        means, stops = slacks.mean(axis=0), np.array(outcomes.stops)
        if wanted.mean() < means[-1]:
            return stops[-1] * (means[-1] / wanted.mean()) ** 2
        return np.exp(np.interp(-np.log(wanted.mean()), -np.log(means), np.log(stops)))

    samples = outcomes.slacks, reference.slacks[:, reference.stops.index(labels)]
    generator = np.random.default_rng(0)
    resampled = [match(*(generator.choice(s, len(s)) for s in samples)) for _ in range(400)]
    return match(*samples), np.std(resampled)


def slack_ratio(outcomes, reference, labels):
    (mean, error), (base, base_error) = outcomes.slack_at(labels), reference.slack_at(labels)
    return mean / base, mean / base * np.hypot(error / mean, base_error / base)


def grid_costs(case, directory, targets):
    """How much more of each target the finest grid could use than the default grid can."""
    usable = []
    for grid_size in (FINEST_GRID, None):
        risks = np.sort(case.population(directory, grid_size).curve)
        usable.append(risks[risks.searchsorted(np.asarray(targets) + 1e-12) - 1])
    return np.maximum(usable[0] - usable[1], 0)


def _shown(estimate, digits=4):
    return " ± ".join(f"{value:,.{digits}f}" for value in estimate)


def _matching(outcomes, reference, labels=LABELS):
    return _shown(np.round(labels_to_match(outcomes, reference, labels), -1), 0)


def _print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)


def _measure(name, population, trials):
    results = {}
    for policy in POLICY_ORDER:
        print(f"{name}: {policy}", file=sys.stderr)
        count = 4 * trials if policy in ("all", "auto") else trials
        results[policy] = run_trials(population, policy, STOPS, count)
    return results


def _report_policies(results):
    _print_table(
        f"Mean slack after {LABELS:,} labels",
        ["case", *POLICY_ORDER, "auto ÷ all"],
        [
            [
                name,
                *(_shown(outcomes.slack_at(LABELS)) for outcomes in found.values()),
                _shown(slack_ratio(found["auto"], found["all"], LABELS), 2),
            ]
            for name, found in results.items()
        ],
    )
    _print_table(
        "Share of events labelled (trials that were ever unsafe)",
        ["case", *POLICY_ORDER],
        [
            [name, *(f"{o.share_labelled:.3f} ({o.ever_unsafe.sum()})" for o in found.values())]
            for name, found in results.items()
        ],
    )


def _report_savings(populations, results, trials):
    rows = []
    for name in (name for name in WELL_CALIBRATED if name in results):
        everything = results[name]["all"]
        thrifty = run_trials(populations[name], "auto", STOPS[:-2], 4 * trials, budget=SMALL_BUDGET)
        for auto in (results[name]["auto"], thrifty):
            slacks = everything.slack_at(LABELS), auto.slack_at(1200), auto.slack_at(800)
            rows.append(
                [
                    name,
                    f"{auto.share_labelled:.3f}",
                    *map(_shown, slacks),
                    _matching(auto, everything),
                ]
            )
    header = ["case", "share labelled", "all at 2,500", "auto at 1,200", "auto at 800"]
    _print_table("Labels saved", [*header, "labels to match"], rows)


def _report_rare_positives(population, trials):
    everything, auto = (
        run_trials(population, policy, RARE_STOPS, 16 * trials) for policy in ("all", "auto")
    )
    _print_table(
        "Rare positives",
        ["labels", "all", "auto", "labels for auto to match all"],
        [
            [
                f"{n:,}",
                _shown(everything.slack_at(n)),
                _shown(auto.slack_at(n)),
                _matching(auto, everything, n),
            ]
            for n in (LABELS, 5000, 10_000)
        ],
    )


def _report_features(trials):
    population = hidden_cause_population()
    found = {
        policy: run_trials(population, policy, STOPS, trials, budget=SMALL_BUDGET)
        for policy in ("all", "auto", "learned")
    }
    found["learned, with features"] = run_trials(
        population,
        "learned",
        STOPS,
        trials,
        budget=SMALL_BUDGET,
        predictor="benchmarks.feature_network:FeatureNetwork",
    )
    _print_table(
        "Features that the scores lack",
        ["policy", "share labelled", "slack at 2,500", "labels to match all"],
        [
            [
                policy,
                f"{outcomes.share_labelled:.3f}",
                _shown(outcomes.slack_at(LABELS)),
                "2,500" if policy == "all" else _matching(outcomes, found["all"]),
            ]
            for policy, outcomes in found.items()
        ],
    )


def _report_plan(populations, results):
    def foreseen(name, policy):
        slack, error = results[name][policy].slack_at(LABELS)
        risk, items = populations[name].risk, populations[name].data.items
        labels = forecast(risk, items, slack, budget=PAPER_BUDGET).policies[policy].labels
        return _shown((labels / LABELS, labels / LABELS * 2 * error / slack), 2)

    _print_table(
        "Labels that `plan` foresees for the slack reached, over the labels spent",
        ["case", "all", "auto"],
        [[name, foreseen(name, "all"), foreseen(name, "auto")] for name in results],
    )


def _report_grid(names, directory):
    _print_table(
        "Risk lost to the default grid, by target",
        ["case", *map(str, COMMON_TARGETS)],
        [
            [name, *(f"{cost:.5f}" for cost in grid_costs(case, directory, COMMON_TARGETS))]
            for name, case in FILE_CASES.items()
            if name in names
        ],
    )


def _draw(populations, results, directory):
    directory.mkdir(parents=True, exist_ok=True)
    if "simulation" in results:
        figures.draw_paper_figures(results["simulation"], populations["simulation"], directory)
    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    figure = figures.new_figure(3.4 * columns, 2.7 * rows)
    for number, (name, found) in enumerate(results.items(), 1):
        axes, risk = figure.add_subplot(rows, columns, number), populations[name].risk
        figures.draw_slacks(axes, found)
        axes.set_title(f"{name}: {risk.name} ≤ {risk.target}", fontsize=9)
    figure.axes[0].legend(frameon=False)
    figures.save(figure, directory / "label-efficiency.png")


def main(argv=None):
    cases = [*SIMULATED_CASES, *FILE_CASES, "features"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the .npz files")
    parser.add_argument("--images", type=Path, default=Path("docs/images"), help="where to draw")
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument(
        "--trials", type=int, default=100, help="`all` and `auto` get four times as many"
    )
    arguments = parser.parse_args(argv)
    if arguments.trials < 2:
        parser.error("--trials must be at least 2")
    populations = {}
    for name in arguments.cases:
        if name in SIMULATED_CASES:
            populations[name] = SIMULATED_CASES[name]()
        elif name in FILE_CASES:
            try:
                populations[name] = FILE_CASES[name].population(arguments.data)
            except OSError as error:
                parser.error(f"{error}: name the directory of the real scores with --data")

    results = {name: _measure(name, each, arguments.trials) for name, each in populations.items()}
    if results:
        _report_policies(results)
        _report_savings(populations, results, arguments.trials)
        _report_plan(populations, results)
        _report_grid(results, arguments.data)
        _draw(populations, results, arguments.images)
    if "toxicity" in results:
        _report_rare_positives(populations["toxicity"], arguments.trials)
    if "features" in arguments.cases:
        _report_features(arguments.trials)


if __name__ == "__main__":
    main()
