"""The options of `replay` that ask for several thresholds: by segment, and for further risks."""

import argparse
import sys
from collections import Counter
from typing import TYPE_CHECKING

from rcps_ops.cli.data_options import names, scale_options, set_options, share
from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.core.risks.base import Risk
    from rcps_ops.io.datasets import Dataset


def _risk_and_target(text: str) -> tuple[str, float]:
    name, _, target = text.rpartition(":")
    if not name:
        raise argparse.ArgumentTypeError(f"expected the form precision:0.95, not {text!r}")
    return name, share(target)


def add_threshold_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several thresholds from the same labels").add_argument
    add("--segment-column", metavar="NAME", help="give each value of this column a threshold")
    add("--segments", type=names, metavar="A,B,C", help="only these values (default: all)")
    add("--joint-confidence", action="store_true", help="hold for all segments together")
    add(
        "--also",
        type=_risk_and_target,
        action="append",
        default=[],
        metavar="RISK:TARGET",
        help="a threshold for another risk, such as precision:0.95 or false_positive:1%%",
    )


def check_threshold_arguments(arguments: argparse.Namespace) -> None:
    has_segments = arguments.segment_column is not None or arguments.segments is not None
    if arguments.joint_confidence and not has_segments:
        raise ConfigError("--joint-confidence needs --segment-column")
    if arguments.segments == []:
        raise ConfigError("--segments names no segment: list some, or leave it out for all")
    if arguments.trials and (has_segments or arguments.also):
        raise ConfigError("segments and --also make one pass over the file: remove --trials")


def named_risks(arguments: argparse.Namespace, first: "Risk") -> "dict[str | None, Risk]":
    """Each risk by the name of its threshold, which is None if there is only one."""
    from rcps_ops.core.risks import MEASURES, make_risk

    risks: dict[str | None, Risk] = {first.stated_name if arguments.also else None: first}
    for name, target in arguments.also:
        risk = make_risk(
            name,
            None if name in MEASURES else target,
            at_least=target if name in MEASURES else None,
            **(set_options(arguments) if name in ("coverage", "miscoverage") else {}),
            **scale_options(arguments),
        )
        if risks.setdefault(risk.stated_name, risk) is not risk:
            raise ConfigError(f"{name} is named twice: give --also another risk")
    return risks


def chosen_segments(arguments: argparse.Namespace, data: "Dataset") -> tuple[str, ...]:
    """The segments that get thresholds: those listed, or else the largest first."""
    from rcps_ops.core.settings import Settings
    from rcps_ops.io.tables.table import quoted

    if arguments.segment_column is None and arguments.segments is None:
        return ()
    found = [name for name, _ in Counter(filter(None, data.segments or ())).most_common()]
    if not found:
        raise ConfigError("no row has a segment: name their column with --segment-column")
    if arguments.segments:
        absent = [name for name in arguments.segments if name not in found]
        if absent:
            raise ConfigError(
                f"no row has the segment {absent[0]!r}: check --segments. The file has "
                f"{quoted(found)}"
            )
        return tuple(dict.fromkeys(arguments.segments))
    if len(found) > Settings.max_segments:
        print(
            f"{arguments.file}: of {len(found):,} segments, the largest {Settings.max_segments} "
            "get thresholds of their own. Choose others with --segments",
            file=sys.stderr,
        )
    return tuple(found[: Settings.max_segments])
