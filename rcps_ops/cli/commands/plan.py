"""Estimate the labels that a threshold will take, or what tracking promises for a budget.

It uses the file's labels if every row has one. Otherwise it trusts the scores as probabilities.
"""

import argparse
import json
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING

from rcps_ops._util.text import counted
from rcps_ops.cli.data_options import add_data_arguments, load_data, read_horizon, share
from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.evaluation.datasets import Dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser, takes_rates=True)
    parser.add_argument(
        "--slack",
        type=share,
        metavar="SHARE",
        help="the margin to the target that may stay unused (default: a fifth of the target risk)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    horizon = read_horizon(arguments)
    if arguments.mode == "track":
        if arguments.slack is not None:
            raise ConfigError("--slack goes with --mode certify only: remove it")
        _plan_tracking(arguments, horizon)
    elif isinstance(arguments.budget, float):
        _plan_certifying(arguments)
    else:
        raise ConfigError(
            "a rate for --budget needs --mode track. For certify, give the share of events that "
            "the rate would label, such as 0.05"
        )


def _columns(data: "Dataset") -> dict[str, list[str]]:
    return {"score_columns": data.score_columns, "label_columns": data.label_columns}


def _plan_tracking(arguments: argparse.Namespace, horizon: float | None) -> None:
    from rcps_ops.evaluation.planning.tracking import forecast_tracking
    from rcps_ops.presentation import allowance as words
    from rcps_ops.presentation.wording import bound_percent

    risk, data = load_data(arguments, need_labels=False)
    budget = arguments.budget
    confidence = arguments.confidence
    found = forecast_tracking(risk, data, budget, horizon, confidence)
    if arguments.json:
        print(json.dumps(asdict(found) | _columns(data)))
        return
    text = words.describe_allowance(risk, budget, horizon, confidence, found.denominator_share)
    print(textwrap.fill(text, 88))
    if not found.limits:
        print("\nOn this file, no threshold that meets the target counts any row toward it.")
        return
    heading = "risk at most" if risk.at_least is None else f"{risk.measure} at least"
    width = len(heading) + 4
    print(f"\n{'over any given':<22}{'labels':>12}{heading:>{width}}")
    for each in found.limits:
        period = words.period_text(budget, each.period)
        limit = bound_percent(risk, each.risk_limit)
        print(f"{period:<22}{each.labels:>12,.0f}{limit:>{width}}")
    print("\nThese are limits for any stream. `replay --mode track` shows what is really served.")
    if words.is_ratio(risk):
        source = "its labels" if data.label_columns else "its scores, trusted as probabilities"
        print(f"The share of events that count comes from the file, by {source}.")
        print(data.describe_columns())


def _plan_certifying(arguments: argparse.Namespace) -> None:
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
        print(json.dumps(asdict(found) | _columns(data)))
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
