"""Run the paper's simulation with every policy, and draw its three figures.

Scores are uniform on [0, 1] and calibrated. False positives are held at 0.1 with 95% confidence,
on a budget of 0.3. It needs the extra 'plots', and 'torch' for the policy `learned`.
"""

import argparse
import sys
from pathlib import Path

from rcps_ops.errors import ConfigError, RcpsOpsError, import_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", type=int, default=100, metavar="N", help="per policy (default: %(default)s)")
    add("--max-labels", type=int, default=2500, metavar="N", help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add(
        "--output",
        type=Path,
        default=Path("figures"),
        metavar="DIR",
        help="where to write the figures (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from rcps_ops.evaluation import figures, simulation

    for flag, value, least in (
        ("--trials", arguments.trials, 2),
        ("--max-labels", arguments.max_labels, 1),
        ("--seed", arguments.seed, 0),
    ):
        if value < least:
            raise ConfigError(f"{flag} must be at least {least}, not {value}")
    # Whatever can fail does so before the long run.
    import_extra("matplotlib", "plots")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"--output must name a directory: {error}") from error
    policies = list(simulation.POLICY_ORDER)
    try:
        import_extra("torch", "torch")
    except RcpsOpsError as error:
        print(f"Leaving out the policy `learned`: {error}", file=sys.stderr)
        policies.remove("learned")

    population = simulation.paper_population()
    stops = simulation.stops_until(arguments.max_labels)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Simulating", total=len(policies) * arguments.trials)
        results = {
            policy: simulation.run_trials(
                population,
                policy,
                stops,
                arguments.trials,
                seed=arguments.seed,
                after_trial=lambda: progress.advance(task),
            )
            for policy in policies
        }

    best = population.risk.thresholds[population.best]
    print(f"Means over {arguments.trials:,} trials of {stops[-1]:,} labels, ± one standard error.")
    print(f"The best safe threshold is {best:g}. Slack is the part of the target left unused.\n")
    print(f"{'policy':<10}{'threshold':>10}{'slack':>18}{'labelled':>10}{'ever unsafe':>13}")
    for policy, outcomes in results.items():
        slack = "{:.4f} ± {:.4f}".format(*outcomes.slack_at(stops[-1]))
        print(
            f"{policy:<10}{outcomes.thresholds[:, -1].mean():>10.4f}{slack:>18}"
            f"{outcomes.share_labelled:>10.1%}{outcomes.ever_unsafe.sum():>13}"
        )
    try:
        paths = figures.draw_paper_figures(results, population, arguments.output)
    except OSError as error:
        raise RcpsOpsError(f"cannot write the figures: {error}") from error
    print("\nFigures:", *paths, sep="\n  ")
