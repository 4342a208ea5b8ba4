"""Estimate from unlabelled scores how many labels and events a threshold will take.

It takes the model's scores at their word. With labels at hand, `replay` needs no such trust.
"""

import argparse
import json
from dataclasses import asdict

from rcps_ops.cli.data_options import add_data_arguments, load_data, share


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.add_argument(
        "--slack",
        type=share,
        metavar="SHARE",
        help="how far under the target the risk may stay (default: a fifth of the target)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    from rcps_ops.evaluation.planning import forecast

    risk, data = load_data(arguments, need_labels=False)
    slack = risk.target / 5 if arguments.slack is None else arguments.slack
    found = forecast(
        risk, data.items, slack, confidence=arguments.confidence, budget=arguments.budget
    )
    if arguments.json:
        print(json.dumps(asdict(found)))
        return
    if found.slack > slack:
        print(f"By these scores no threshold comes within {slack:.3g} of the target.")
    print(
        f"To prove {risk.name} at most {risk.target:g} with a threshold whose risk is about "
        f"{risk.target - found.slack:.3g},\nat {arguments.confidence * 100:g}% confidence and a "
        f"budget of {arguments.budget * 100:g}% of events, expect:\n"
    )
    print(f"{'policy':<8}{'labels':>12}{'events':>14}")
    for policy, cost in found.policies.items():
        print(f"{policy:<8}{_roughly(cost.labels):>12}{_roughly(cost.events):>14}")
    optimum = found.optimum
    print(
        f"\nThe paper's optimal policy would bet {optimum.bet:.2g} and grow its log-wealth by at "
        f"least {optimum.growth_rate:.2g}\nan event. That cautious bound gives "
        f"{_roughly(optimum.labels)} labels in {_roughly(optimum.events)} events.\n\n"
        f"These estimates take the model at its word (rows read: {len(data.items):,}).\n"
        "If its probabilities are off, so are they: `rcps-ops replay` checks with labels."
    )


def _roughly(count: int) -> str:
    return f"{round(count, 2 - len(str(count))):,}"
