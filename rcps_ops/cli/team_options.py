"""The options of `replay` and `plan` for how a team works: its labels, weights and limits."""

import argparse
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from rcps_ops.cli.data_options import share, two_ends
from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.core.risks.base import Risk
    from rcps_ops.evaluation.findings import Findings
    from rcps_ops.io.datasets import Dataset


def whole_number_from(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, not {text!r}")
        return int(text)

    return whole_number


def add_team_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how labels come").add_argument
    add(
        "--reviewed",
        choices=("flagged", "review"),
        help="events that are labelled anyway, for free: all that are flagged, or in replay with "
        "--also, those between approve and block",
    )
    add(
        "--label-delay",
        type=whole_number_from(0),
        default=0,
        metavar="EVENTS",
        help="a label comes after this many more events, on average",
    )
    add(
        "--missing-labels",
        choices=("error", "exclude_skipped", "exclude", "negative"),
        default="error",
        help="count a missing label as an error (default), leave its row out of the risk, or take "
        "it for the negative class, as when only positives are reported",
    )
    add(
        "--label-timeout",
        type=whole_number_from(0),
        metavar="EVENTS",
        help="with --missing-labels negative, when silence becomes final (default: three times "
        "--label-delay, with no positive later than that)",
    )
    add = parser.add_argument_group("weights and limits").add_argument
    add(
        "--max-weight",
        type=float,
        metavar="W",
        help="count events by their weights, such as dollars or views, each up to W",
    )
    add(
        "--threshold-range",
        type=two_ends,
        metavar="LOW,HIGH",
        help="serve no threshold outside this range. With a minus: --threshold-range=-1,1",
    )
    add("--max-flagged-share", type=share, metavar="SHARE", help="flag at most this share")


def check_team_arguments(arguments: argparse.Namespace) -> None:
    from rcps_ops.core.settings import Settings

    Settings(max_weight=arguments.max_weight)
    if arguments.label_timeout is not None and arguments.missing_labels != "negative":
        raise ConfigError("--label-timeout needs --missing-labels negative")
    if arguments.reviewed == "review" and not getattr(arguments, "also", None):
        raise ConfigError(
            "--reviewed review needs two thresholds, as in replay --risk recall --at-least 90% "
            "--also precision:90%. For one threshold, write --reviewed flagged"
        )


def examine_data(
    arguments: argparse.Namespace, risks: "Iterable[Risk]", file: "Dataset"
) -> "tuple[Dataset, Findings]":
    """The data as a run counts it, and what the whole file shows under these options."""
    from rcps_ops.core.settings import Settings, ThresholdSettings, check_labels_fit
    from rcps_ops.evaluation.findings import examine
    from rcps_ops.evaluation.traffic import with_max_weight

    limited: dict[str | None, ThresholdSettings] = {
        risk.stated_name: ThresholdSettings(
            risk,
            threshold_range=arguments.threshold_range,
            max_flagged_share=arguments.max_flagged_share,
        )
        for risk in risks
    }
    settings = Settings(missing_labels=arguments.missing_labels, reviewed=arguments.reviewed)
    check_labels_fit(limited, settings)
    data = with_max_weight(file, arguments.max_weight)
    return data, examine(limited.values(), file, arguments.max_weight)


def warn_of(arguments: argparse.Namespace, findings: "Findings") -> None:
    """Print the findings to standard error, since the output of `--json` has no sentences."""
    for text in (*findings.diagnoses, *findings.conflicts, *findings.notes):
        print(f"{arguments.file}: {text}", file=sys.stderr)
