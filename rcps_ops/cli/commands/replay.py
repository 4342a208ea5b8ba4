"""Find out what threshold a labelled file would get, and for how many labels.

It runs the service's own calibrator, which sees only the labels that it asks for.
"""

import argparse
import json
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rcps_ops.cli.data_options import add_data_arguments, load_data, names, share
from rcps_ops.errors import ConfigError, RcpsOpsError

if TYPE_CHECKING:
    from rcps_ops.evaluation.replay.run import Replay, Settings

_LABELS_PER_TRIAL = 2500
_BASELINES = ["all", "uniform"]


def _whole_number_from(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, not {text!r}")
        return int(text)

    return whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    group = parser.add_argument_group("the run")
    add = group.add_argument
    add("--policy", default="auto", help="auto (default), all, uniform, pretrain or learned")
    add("--predictor", metavar="MODULE:CLASS", help="your torch module, for the policy learned")
    add(
        "--compare",
        type=names,
        metavar="POLICIES",
        help=f"other policies to run (default with --report: {','.join(_BASELINES)})",
    )
    add(
        "--max-labels",
        type=_whole_number_from(1),
        metavar="N",
        help=f"stop after N labels (default with --trials: {_LABELS_PER_TRIAL})",
    )
    order = group.add_mutually_exclusive_group().add_argument
    order(
        "--trials",
        type=_whole_number_from(1),
        metavar="T",
        help="run T trials that draw rows with replacement (default: one shuffled pass)",
    )
    order("--in-order", action="store_true", help="make one pass in the file's order")
    add(
        "--label-delay",
        type=_whole_number_from(0),
        default=0,
        metavar="EVENTS",
        help="answer each request after this many more events, on average",
    )
    add("--label-loss", type=share, default=0, metavar="SHARE", help="never answer this share")
    add("--seed", type=_whole_number_from(0), default=0, metavar="S", help="default: %(default)s")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, metavar="FILE.html", help="also write a page with plots")


def _settings(arguments: argparse.Namespace) -> "Settings":
    from rcps_ops.evaluation.replay.run import Settings

    others = arguments.compare
    if others is None:
        others = _BASELINES if arguments.report else []
    policies = list(dict.fromkeys([arguments.policy, *others]))
    if arguments.predictor and "learned" not in policies:
        raise ConfigError("--predictor needs --policy learned")
    return Settings(
        policies=policies,
        confidence=arguments.confidence,
        budget=arguments.budget,
        predictor=arguments.predictor,
        max_labels=arguments.max_labels or (_LABELS_PER_TRIAL if arguments.trials else None),
        trials=arguments.trials,
        in_order=arguments.in_order,
        label_delay=arguments.label_delay,
        label_loss=arguments.label_loss,
        seed=arguments.seed,
    )


def _check_report_path(report: Path, data: Path) -> None:
    if report.is_dir() or not report.parent.is_dir():
        raise ConfigError(f"--report must name a file in a folder that exists, not {report}")
    if report.exists() and data.exists() and report.samefile(data):
        raise ConfigError(f"--report would overwrite the data in {data}")


@contextmanager
def _progress_bar() -> Iterator[Callable[[float], None]]:
    if not sys.stderr.isatty():  # Importing rich takes a tenth of a short run's time.
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("Replaying", total=1)
        yield lambda done: bar.update(task, completed=done)


def _print_result(result: "Replay") -> None:
    from rcps_ops.evaluation.replay.comparison import comparison
    from rcps_ops.evaluation.replay.findings import findings, headline, method

    paragraphs = [method(result), *findings(result)]
    wrapped = [textwrap.fill(text, 88, break_on_hyphens=False) for text in paragraphs]
    print(headline(result), *wrapped, sep="\n\n")
    if len(result.trials) > 1:
        rows = comparison(result)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        print("\nMedians over the trials:" if len(result.main) > 1 else "")
        for policy, *cells in rows:
            print(policy.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")


def _write_report(result: "Replay", path: Path) -> None:
    from rcps_ops.evaluation.replay.report import render

    try:
        path.write_text(render(result), encoding="utf-8", errors="replace")
    except OSError as error:
        raise RcpsOpsError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}", file=sys.stderr)


def run(arguments: argparse.Namespace) -> None:
    from rcps_ops.evaluation.replay.json_result import as_json
    from rcps_ops.evaluation.replay.run import make_calibrator, replay

    settings = _settings(arguments)
    if arguments.report:
        _check_report_path(arguments.report, arguments.file)
    risk, data = load_data(arguments, need_labels=True)
    for policy in settings.policies:  # A wrong name is refused before any run starts.
        make_calibrator(risk, settings, policy)
    with _progress_bar() as on_progress:
        result = replay(arguments.file.name, risk, data, settings, on_progress)
    try:
        if arguments.json:
            print(json.dumps(as_json(result), indent=2))
        else:
            _print_result(result)
    finally:  # The report is written even if the reader of the output has left.
        if arguments.report:
            _write_report(result, arguments.report)
