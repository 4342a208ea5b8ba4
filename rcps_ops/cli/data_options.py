"""The options of the commands that read a file of scores."""

import argparse
import math
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rcps_ops._util.text import print_any_name
from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.core.heuristics.rate_limit import LabelRate
    from rcps_ops.core.risks.base import Risk
    from rcps_ops.io.datasets import Dataset


def share(text: str) -> float:
    """A share, as 0.05 or 5%."""
    try:
        value = float(text[:-1] + "e-2" if text.endswith("%") else text)
    except ValueError:
        value = -1.0
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.05 or 5%, not {text!r}")
    return value


def _share_or_rate(text: str) -> "float | LabelRate":
    if "/" not in text:
        return share(text)
    from pydantic import TypeAdapter

    from rcps_ops.config.values import Budget

    try:
        return TypeAdapter(Budget).validate_python(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a rate such as 500/hour (or /minute, /day), not {text!r}"
        ) from None


def two_ends(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.strip("[]").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected two ends such as 0,99, not {text!r}") from None
    return low, high


def names(text: str) -> list[str]:
    """Names with commas between them."""
    return [name.strip() for name in text.split(",") if name.strip()]


def add_data_arguments(parser: argparse.ArgumentParser, *, takes_rates: bool = False) -> None:
    """With `takes_rates`, the budget may be a number of labels in a period."""
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="CSV, TSV, JSON, Parquet, .xlsx or .npz"
    )
    guarantee = parser.add_argument_group("the guarantee")
    add = guarantee.add_argument
    add(
        "--risk",
        required=True,
        help="with --at-least: precision, recall, specificity, coverage, interval_coverage or "
        "accuracy. With --target-risk: false_positive, false_negative, false_positive_rate, "
        "false_negative_rate, false_discovery_rate, miscoverage, missed_labels, "
        "interval_miscoverage, selective_error, or your own as module:Class",
    )
    target = guarantee.add_mutually_exclusive_group(required=True).add_argument
    target("--at-least", type=share, metavar="SHARE", help="the lowest precision, recall, etc.")
    target("--target-risk", type=share, metavar="SHARE", help="the most risk allowed")
    add("--confidence", type=share, default=0.95, metavar="SHARE", help="default: %(default)s")
    add(
        "--budget",
        type=_share_or_rate if takes_rates else share,
        default=0.05,
        metavar="SHARE",
        help="the share of events to label (default: %(default)s)"
        + ", or in track a rate such as 500/hour" * takes_rates,
    )
    add(
        "--mode",
        choices=("certify", "track"),
        default="certify",
        help="certify (default) proves each threshold, for independent draws. track bounds the "
        "losses served over time, on any stream",
    )
    add(
        "--horizon",
        metavar="PERIOD" if takes_rates else "EVENTS",
        help="in track, the number of events over which the target should hold"
        + ", or with a rate a duration such as 7d" * takes_rates,
    )
    add(
        "--sets",
        choices=("cumulative", "threshold", "raps"),
        help="for miscoverage (default: cumulative)",
    )
    add("--raps-penalty", type=float, metavar="X", help="for each further rank (default: 0.01)")
    add("--raps-free-classes", type=int, metavar="K", help="ranks with no penalty (default: 5)")
    add("--logits", action="store_true", help="the scores are logits, not probabilities")
    add(
        "--score-range",
        type=two_ends,
        metavar="LOW,HIGH",
        help="the ends of any other scale, such as 0,99 or, with a minus, --score-range=-1,1",
    )
    add("--lower-is-positive", action="store_true", help="flag low scores, such as distances")
    add("--grid-size", type=int, metavar="N", help="about how many thresholds to consider")

    add = parser.add_argument_group(
        "columns", "COLUMNS is a name, a list such as cat,dog, or a pattern such as 'p_*'."
    ).add_argument
    add(
        "--score-column",
        "--score-columns",
        metavar="COLUMNS",
        help="the model's output (default: score, probability, prediction, or one column a class)",
    )
    add("--label-column", "--label-columns", metavar="COLUMNS", help="default: label or y_true")
    add("--scale-column", metavar="NAME", help="each prediction's scale (default: scale)")
    add("--lower-column", metavar="NAME", help="a predicted lower quantile (default: lower)")
    add("--upper-column", metavar="NAME", help="a predicted upper quantile (default: upper)")
    add("--feature-columns", metavar="COLUMNS", help="a predictor's inputs (default: features)")
    add("--weight-column", metavar="NAME", help="each event's amount or views (default: weight)")
    add(
        "--sample-weight-column",
        metavar="NAME",
        help="for how many events of the traffic a row stands (default: sample_weight)",
    )
    add("--reviewed-column", metavar="NAME", help="whether the label is free (default: reviewed)")
    add("--classes", type=names, metavar="A,B,C", help="class names, in the order of the scores")
    add("--positive", metavar="LABELS", help="the label to flag, or several, as in fraud,abuse")
    add("--skip-labels", type=names, metavar="A,B", help="labels that are no answer, as unsure")


def read_horizon(arguments: argparse.Namespace) -> float | None:
    """In events for a share, and in seconds for a rate."""
    text = arguments.horizon
    if text is None:
        return None
    if arguments.mode != "track":
        raise ConfigError("--horizon needs --mode track")
    try:
        events = float(text)
    except ValueError:
        events = math.nan
    if isinstance(arguments.budget, float):
        if not 1 <= events <= 1e15:
            raise ConfigError(
                "with a share for --budget, --horizon is a number of events, such as 100000, "
                f"not {text!r}"
            )
        return events
    from rcps_ops.config.values import duration

    with suppress(ValueError):
        if math.isnan(events):
            return duration(text)
    raise ConfigError(
        f"with a rate for --budget, --horizon is a duration, such as 24h or 7d, not {text!r}"
    )


def set_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `make_risk` that say how sets are built."""
    options = {key: getattr(arguments, key) for key in ("raps_penalty", "raps_free_classes")}
    if arguments.sets != "raps" and set(options.values()) != {None}:
        raise ConfigError("--raps-penalty and --raps-free-classes need --sets raps")
    return options | {"sets": arguments.sets}


def scale_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `make_risk` that describe the scores, which all thresholds share."""
    keys = ("logits", "score_range", "lower_is_positive", "grid_size")
    return {key: getattr(arguments, key) for key in keys}


def _make_risk(arguments: argparse.Namespace) -> "Risk":
    from rcps_ops.core.risks import MEASURES, RISKS, make_risk

    # `make_risk` refuses these two as well, but gives the remedy in a configuration's words.
    name = arguments.risk
    target = arguments.target_risk
    at_least = arguments.at_least
    if name in MEASURES and target is not None:
        raise ConfigError(
            f"{name} is kept high, so it takes no --target-risk: "
            f"write --risk {name} --at-least {max(target, 1 - target):.10g}"
        )
    if at_least is not None and (name in RISKS or ":" in name):
        raise ConfigError(
            f"{name} is kept low, so it takes no --at-least: "
            f"write --risk {name} --target-risk {min(at_least, 1 - at_least):.10g}"
        )
    return make_risk(
        name,
        target,
        at_least=at_least,
        **set_options(arguments),
        **scale_options(arguments),
    )


def load_data(
    arguments: argparse.Namespace, *, need_labels: bool, finds_time: bool = False
) -> "tuple[Risk, Dataset]":
    """Read and check the file. Without `need_labels`, the data's labels may be an empty list."""
    from rcps_ops.core.risks.selective import LONE_SCORE
    from rcps_ops.core.settings import Settings
    from rcps_ops.io.datasets.class_names import as_name
    from rcps_ops.io.datasets.layout import Layout
    from rcps_ops.io.datasets.loading import load_dataset

    print_any_name()
    risk = _make_risk(arguments)
    classes = arguments.classes and list(map(as_name, arguments.classes))
    if classes and len(set(classes)) < len(classes):
        raise ConfigError("--classes names a class twice: list each once")
    layout = Layout(
        scores=arguments.score_column,
        label=arguments.label_column,
        scale=arguments.scale_column,
        lower=arguments.lower_column,
        upper=arguments.upper_column,
        features=arguments.feature_columns,
        classes=classes or None,
        positive=arguments.positive,
        skip_labels=arguments.skip_labels or (),
        segment=getattr(arguments, "segment_column", None),
        time=getattr(arguments, "time_column", None),
        finds_time=finds_time,
        drops_unlabelled=Settings(missing_labels=arguments.missing_labels).has_exclusions,
        empty_is_negative=arguments.missing_labels == "negative",
        weight=arguments.weight_column,
        sample_weight=arguments.sample_weight_column,
        reviewed=arguments.reviewed_column,
        needs_weights=arguments.max_weight is not None,
    )
    data, notes = load_dataset(
        arguments.file,
        risk,
        layout,
        need_labels=need_labels,
        need_features=getattr(arguments, "predictor", None) is not None,
    )
    # The notes say this once, in the command's own words.
    warnings.filterwarnings("ignore", re.escape(LONE_SCORE), RuntimeWarning)
    for note in notes:
        print(f"{arguments.file}: {note}", file=sys.stderr)
    return risk, data
