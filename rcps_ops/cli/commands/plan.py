"""Estimate how many labels and events a threshold will take.

It uses the file's labels if every row has one. Otherwise it trusts the scores as probabilities.
"""

import argparse
import json
from dataclasses import asdict

from rcps_ops._util.text import counted
from rcps_ops.cli.data_options import add_data_arguments, load_data, share


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.add_argument(
        "--slack",
        type=share,
        metavar="SHARE",
        help="the margin to the target that may stay unused (default: a fifth of the target risk)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    from rcps_ops.evaluation.planning import forecast

    risk, data = load_data(arguments, need_labels=False)
    slack = risk.target / 5 if arguments.slack is None else arguments.slack
    found = forecast(
        risk,
        data.items,
        slack,
        labels=data.labels,
        confidence=arguments.confidence,
        budget=arguments.budget,
    )
    if arguments.json:
        columns = {"score_columns": data.score_columns, "label_columns": data.label_columns}
        print(json.dumps(asdict(found) | columns))
        return
    if found.slack > slack:
        print(f"On this file no threshold comes within {slack:.3g} of the target.")
    bound, measure = ("at most", "risk") if risk.at_least is None else ("at least", risk.measure)
    reached = risk.stated(float(f"{risk.target - found.slack:.3g}"))
    print(
        f"To prove {risk.stated_name} {bound} {risk.stated_target:g} with a threshold whose "
        f"{measure} is about {reached:.10g},\nat {arguments.confidence * 100:g}% confidence and a "
        f"budget of {arguments.budget * 100:g}% of events, expect:\n"
    )
    print(f"{'policy':<8}{'labels':>12}{'events':>14}")
    for policy, cost in found.policies.items():
        print(f"{policy:<8}{_roughly(cost.labels):>12}{_roughly(cost.events):>14}")
    optimum = found.optimum
    print(
        f"\nThe paper's optimal policy would bet {optimum.bet:.2g} and grow its log-wealth by at "
        f"least {optimum.growth_rate:.2g}\nan event. That cautious bound gives "
        f"{_roughly(optimum.labels)} labels in {_roughly(optimum.events)} events.\n"
    )
    print(data.describe_columns())
    rows = counted(len(data.items), "row")
    if data.label_columns:
        print(f"These estimates take the file's {rows} for the whole of the traffic.")
    else:
        print(
            f"These estimates trust the model's probabilities in {rows}, and can be several\n"
            "times too low if those are off. With a label in every row, `plan` uses the labels."
        )


def _roughly(count: int) -> str:
    return f"{round(count, 2 - len(str(count))):,}"
