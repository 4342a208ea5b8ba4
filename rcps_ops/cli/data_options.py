"""The options of the commands that read a file of scores."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.core.risks.base import Risk
    from rcps_ops.evaluation.datasets import Dataset


def share(text: str) -> float:
    """A share, as 0.05 or 5%."""
    try:
        value = float(text[:-1] + "e-2" if text.endswith("%") else text)
    except ValueError:
        value = -1.0
    if not 0 <= value <= 1:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.05 or 5%, not {text!r}")
    return value


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="CSV, TSV, JSON Lines, Parquet or .npz"
    )
    add = parser.add_argument_group("the guarantee").add_argument
    add(
        "--risk",
        required=True,
        help="false_positive, false_negative, false_positive_rate, false_negative_rate, "
        "false_discovery_rate, miscoverage, missed_labels, interval_miscoverage, "
        "selective_error, or your own as module:Class",
    )
    add("--target-risk", type=share, required=True, metavar="SHARE", help="the most risk allowed")
    add("--confidence", type=share, default=0.95, metavar="SHARE", help="default: %(default)s")
    add(
        "--budget",
        type=share,
        default=0.05,
        metavar="SHARE",
        help="the share of events to label (default: %(default)s)",
    )
    add("--sets", choices=("cumulative", "threshold"), help="for miscoverage (default: cumulative)")
    add("--logits", action="store_true", help="the scores are logits, not probabilities")
    add("--grid-size", type=int, metavar="N", help="about how many thresholds to consider")

    add = parser.add_argument_group(
        "columns", "COLUMNS is a name, a list such as cat,dog, or a pattern such as 'p_*'."
    ).add_argument
    add(
        "--score-column",
        "--score-columns",
        metavar="COLUMNS",
        help="the model's output (default: score, scores, prediction, or one column a class)",
    )
    add("--label-column", "--label-columns", metavar="COLUMNS", help="default: label or labels")
    add("--scale-column", metavar="NAME", help="each prediction's scale (default: scale)")
    add("--lower-column", metavar="NAME", help="a predicted lower quantile (default: lower)")
    add("--upper-column", metavar="NAME", help="a predicted upper quantile (default: upper)")
    add("--feature-columns", metavar="COLUMNS", help="a predictor's inputs (default: features)")
    add("--classes", type=names, metavar="A,B,C", help="class names, in the order of the scores")
    add("--positive", metavar="LABEL", help="the label that a high score stands for")


def load_data(arguments: argparse.Namespace, *, need_labels: bool) -> "tuple[Risk, Dataset]":
    """Read and check the file. Without `need_labels`, the data's labels are an empty list."""
    from rcps_ops.core.risks import make_risk
    from rcps_ops.evaluation.datasets.loading import Layout, load_dataset

    risk = make_risk(
        arguments.risk,
        arguments.target_risk,
        sets=arguments.sets,
        logits=arguments.logits,
        grid_size=arguments.grid_size,
    )
    if arguments.classes and len(set(arguments.classes)) < len(arguments.classes):
        raise ConfigError("--classes names a class twice: list each once")
    layout = Layout(
        scores=arguments.score_column,
        label=arguments.label_column,
        scale=arguments.scale_column,
        lower=arguments.lower_column,
        upper=arguments.upper_column,
        features=arguments.feature_columns,
        classes=arguments.classes,
        positive=arguments.positive,
    )
    data, notes = load_dataset(
        arguments.file,
        risk,
        layout,
        need_labels=need_labels,
        need_features=getattr(arguments, "predictor", None) is not None,
    )
    for note in notes:
        print(f"{arguments.file}: {note}", file=sys.stderr)
    return risk, data
