"""Say what a target costs: the share flagged, the labels, and what a budget will prove.

It uses the file's labels if every row has one. Otherwise it trusts the scores as probabilities.
"""

import argparse
import json
import textwrap
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rcps_ops._util.text import aligned, counted
from rcps_ops.cli.data_options import add_data_arguments, load_data, read_horizon, share
from rcps_ops.cli.team_options import (
    add_team_arguments,
    check_team_arguments,
    examine_data,
    warn_of,
)
from rcps_ops.errors import ConfigError, RcpsOpsError

if TYPE_CHECKING:
    from rcps_ops.core.risks.base import Risk
    from rcps_ops.evaluation.findings import Findings
    from rcps_ops.io.datasets import Dataset

_Part = tuple[dict[str, Any], list[str]]
"""One topic of the plan: its fields in the JSON, and its blocks of text."""

_HELP = """\
the method:
  - At the threshold whose risk is the target less the slack, each policy's
    estimate is the number of events after which its expected log-wealth reaches
    log(1 / (1 - confidence)).
  - For the paper's optimum, let d be the slack, r and s the mean and standard
    deviation of an event's loss, and q its sampling probability, in proportion
    to s and capped at 1. With V = d^2 + Var(r) + E[s^2 / q], the bet is d / 2V,
    and the log-wealth grows by at least d^2 / 4V an event. That is about half
    the true growth, so auto can come out ahead.
  - Without labels, the loss of an interval or of your own risk is taken to be 0
    or 1, which is the costliest kind.
  - The figures for a period assume the policy auto at a steady threshold, and
    that a rate labels 5% of the events.
  - With --reviewed flagged, the reviewed events are those that a threshold with
    twice the slack flags. A real run's reviews depend on its path, so confirm
    with replay --trials.
  - With late labels, estimates include the wait: --label-timeout, or three
    times the delay.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _HELP
    add_data_arguments(parser, takes_rates=True)
    parser.add_argument(
        "--slack",
        type=share,
        metavar="SHARE",
        help="the margin to the target that may stay unused (default: a fifth of the target risk)",
    )
    add_team_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    check_team_arguments(arguments)
    horizon = read_horizon(arguments)
    if arguments.mode == "track" and arguments.slack is not None:
        raise ConfigError("--slack goes with --mode certify only: remove it")
    if arguments.mode == "certify" and not isinstance(arguments.budget, float):
        raise ConfigError(
            "a rate for --budget needs --mode track. For certify, give the share of events that "
            "the rate would label, such as 0.05"
        )
    risk, data = load_data(arguments, need_labels=False)
    if not len(data.labels) and (risk.score_range or risk.lower_is_positive):
        raise RcpsOpsError(
            "with --score-range or --lower-is-positive the scores are no probabilities, so plan "
            "needs a label in every row"
        )
    data, findings = examine_data(arguments, [risk], data)
    warnings = list(map(_paragraph, [*findings.diagnoses, *findings.conflicts]))
    if findings.conflicts:
        warnings.append("The figures below are for a threshold with no limits.")
    parts = [(findings.fields, warnings), _trade_off(risk, data)]
    if arguments.mode == "track":
        parts.append(_tracking(arguments, risk, data, horizon))
    else:
        parts.append(_certifying(arguments, risk, data, findings))
    parts += [_intervals(arguments, risk, data), _waiting(arguments), _sources(data, findings)]
    if arguments.json:
        warn_of(arguments, findings)
        print(json.dumps({name: value for fields, _ in parts for name, value in fields.items()}))
    else:
        print(*(block for _, blocks in parts for block in blocks), sep="\n\n")


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 88, break_on_hyphens=False)


def _trade_off(risk: "Risk", data: "Dataset") -> _Part:
    from rcps_ops.evaluation.planning.trade_off import target_costs
    from rcps_ops.presentation import wording

    name, costs = target_costs(risk, data)
    fields = {"effect_name": name, "trade_off": list(map(asdict, costs))}
    if name is None:
        return fields, []
    rows = [[f"{wording.short_name(risk)} {wording.right_side(risk)}", "threshold", name]]
    for each in costs:
        target = wording.exact_percent(risk.stated(each.target_risk))
        effect = wording.amount_text(name, each.effect)
        rows.append([target, wording.threshold_text(each.threshold), effect])
    own = min(costs, key=lambda each: abs(each.target_risk - risk.target))
    text = (
        f"For {wording.target_text(risk)}, the {name} is {wording.amount_text(name, own.effect)} "
        "on this file, before any margin for chance. Other targets compare as follows."
    )
    return fields, [_paragraph(text), aligned(rows)]


def _tracking(
    arguments: argparse.Namespace, risk: "Risk", data: "Dataset", horizon: float | None
) -> _Part:
    from rcps_ops.evaluation.planning.tracking import forecast_tracking
    from rcps_ops.presentation import wording
    from rcps_ops.presentation.allowance import describe_allowance, period_text

    budget = arguments.budget
    found = forecast_tracking(risk, data, budget, horizon, arguments.confidence)
    if not found.limits:
        text = "On this file, no threshold that meets the target counts any row toward it."
        return asdict(found), [text]
    text = describe_allowance(
        risk,
        budget,
        horizon,
        arguments.confidence,
        found.denominator_share,
        budget_part=found.budget_part,
        is_weighted=data.weights is not None,
    )
    text += " These limits hold for any stream. `replay --mode track` shows what is really served."
    rows = [["over any given", "labels", f"{wording.short_name(risk)} {wording.right_side(risk)}"]]
    for each in found.limits:
        limit = wording.bound_percent(risk, each.risk_limit)
        rows.append([period_text(budget, each.period), f"{each.labels:,.0f}", limit])
    return asdict(found), [_paragraph(text), aligned(rows)]


def _has_reviews(arguments: argparse.Namespace, data: "Dataset") -> bool:
    return bool(arguments.reviewed) or data.has_reviews


def _certifying(
    arguments: argparse.Namespace, risk: "Risk", data: "Dataset", findings: "Findings"
) -> _Part:
    from rcps_ops.evaluation.annotator import label_wait
    from rcps_ops.evaluation.planning.costs import forecast_for
    from rcps_ops.evaluation.planning.goal import InfeasibleError, default_slack
    from rcps_ops.presentation import wording

    slack = default_slack(risk) if arguments.slack is None else arguments.slack
    forecast = partial(
        forecast_for,
        risk,
        slack=slack,
        confidence=arguments.confidence,
        budget=arguments.budget,
        wait=label_wait(arguments.label_delay, arguments.label_timeout),
    )
    try:
        found = forecast(data, reviews_flags=bool(arguments.reviewed))
    except InfeasibleError:
        if findings.fault:
            raise RcpsOpsError(" ".join(findings.diagnoses)) from None
        raise
    text = (
        f"To prove {wording.target_text(risk)} with a threshold whose {wording.short_name(risk)} "
        f"is about {wording.stated_percent(risk, risk.target - found.slack)}, at "
        f"{wording.exact_percent(arguments.confidence)} confidence and a budget of "
        f"{wording.exact_percent(arguments.budget)} of events, expect:"
    )
    if found.slack > slack:
        text = f"On this file no threshold comes within {slack:.3g} of the target. {text}"
    fields = asdict(found)
    header = ["policy", "labels", "events"]
    forecasts = [found]
    if _has_reviews(arguments, data):
        header = ["policy", "paid labels", "events", "labels without reviews", "events"]
        forecasts.append(forecast(replace(data, reviewed=None)))
        fields["without_reviews"] = asdict(forecasts[-1])["policies"]
    rows = [header]
    for policy in found.policies:
        counts = (count for each in forecasts for count in astuple(each.policies[policy]))
        rows.append([policy, *map(_roughly, counts)])
    optimum = found.optimum
    of_optimum = (
        f"The paper's optimal policy would bet {optimum.bet:.2g} and grow its log-wealth by at "
        f"least {optimum.growth_rate:.2g} an event. That cautious bound gives "
        f"{_roughly(optimum.labels)} labels in {_roughly(optimum.events)} events."
    )
    return fields, [_paragraph(text), aligned(rows), _paragraph(of_optimum)]


def _intervals(arguments: argparse.Namespace, risk: "Risk", data: "Dataset") -> _Part:
    from rcps_ops.evaluation.planning.trade_off import period_intervals
    from rcps_ops.presentation import wording
    from rcps_ops.presentation.allowance import period_text
    from rcps_ops.presentation.served import bound_text

    intervals_of = partial(
        period_intervals, risk, budget=arguments.budget, confidence=arguments.confidence
    )
    intervals = intervals_of(data, reviews_flags=bool(arguments.reviewed))
    fields = {"intervals": list(map(asdict, intervals))}
    if not intervals:
        return fields, []
    text = (
        f"If the {wording.measure_name(risk)} served is just {wording.target_percent(risk)}, the "
        "labels of one period will say about this much of it:"
    )
    rows = [["period", "labels", "estimate, 19 times in 20", "proven"]]
    for each in intervals:
        period = period_text(arguments.budget, each.period)
        estimate = wording.interval_text(risk, each.interval)
        rows.append([period, f"{each.labels:,.0f}", estimate, bound_text(risk, each.risk_bound)])
    if _has_reviews(arguments, data):
        unreviewed = intervals_of(replace(data, reviewed=None))
        fields["intervals_without_reviews"] = list(map(asdict, unreviewed))
        bounds = (bound_text(risk, each.risk_bound) for each in unreviewed)
        for row, cell in zip(rows, ["without reviews", *bounds], strict=True):
            row.append(cell)
    return fields, [_paragraph(text), aligned(rows)]


def _waiting(arguments: argparse.Namespace) -> _Part:
    from rcps_ops.core.settings import Settings
    from rcps_ops.evaluation.annotator import label_wait

    wait = label_wait(arguments.label_delay, arguments.label_timeout)
    if not wait:
        return {}, []
    text = f"Labels come late, so each proof lags about {counted(wait, 'event')} behind the stream."
    if arguments.mode == "certify":
        text += " The labels and events that each policy needs include that wait."
    if not isinstance(arguments.budget, float):
        return {"wait": wait}, [_paragraph(text)]
    # A request that only its deadline closes is open for the whole wait.
    time_open = wait if arguments.missing_labels == "negative" else arguments.label_delay
    open_requests = round(arguments.budget * time_open)
    text += f" About {counted(open_requests, 'request')} will be open at a time."
    if open_requests > Settings.max_pending:
        text += f" Raise max_pending above that, or sampling pauses at {Settings.max_pending:,}."
    return {"wait": wait, "open_requests": open_requests}, [_paragraph(text)]


def _sources(data: "Dataset", findings: "Findings") -> _Part:
    rows = counted(len(data.items), "row")
    text = f"These estimates take the file's {rows} for the whole of the traffic."
    if not data.label_columns:
        text = (
            f"These estimates trust the model's probabilities in {rows}, and can be far off if "
            "those are. With a label in every row, `plan` uses the labels."
        )
    fields = {"score_columns": data.score_columns, "label_columns": data.label_columns}
    return fields, [
        *map(_paragraph, findings.notes),
        f"{data.describe_columns()}\n{_paragraph(text)}",
    ]


def _roughly(count: int) -> str:
    return f"{round(count, 2 - len(str(count))):,}"
