"""Find out what threshold a labelled file would get, and for how many labels.

It runs the service's own calibrator, which sees only the labels that it asks for.
"""

import argparse
import json
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rcps_ops._util.text import aligned
from rcps_ops.cli.data_options import add_data_arguments, load_data, names, read_horizon, share
from rcps_ops.cli.team_options import (
    add_team_arguments,
    check_team_arguments,
    examine_data,
    warn_of,
    whole_number_from,
)
from rcps_ops.cli.threshold_options import (
    add_threshold_arguments,
    check_threshold_arguments,
    chosen_segments,
    named_risks,
)
from rcps_ops.errors import ConfigError, RcpsOpsError

if TYPE_CHECKING:
    from rcps_ops.evaluation.replay.outcome import ReplayOutcome
    from rcps_ops.evaluation.replay.run import ReplaySettings

_LABELS_PER_TRIAL = 2500
_BASELINES = ["all", "uniform"]

_HELP = """\
how a run goes:
  - A file has no clock, so the budget is a share, and delays and the horizon
    are in events.
  - Delays are exponential, so answers come out of order. A run waits for the
    last ones. A lost label counts as spent and, by default, as the worst
    answer.
  - While 10,000 requests are open, rows are skipped as in the service, with no
    guarantee.
  - In track or with several thresholds, a run may go a little past
    --max-labels. A trial stops after 50 times the events that its labels need,
    or after 100 million events.
  - The 100 largest segments get thresholds, unless --segments lists others. All
    thresholds share the initial threshold and the limits. With more than 12,
    they are updated less often.
  - Rows in order are judged at the thresholds that they were served with, and
    shuffled rows at the final ones.
  - With reviews, check the share reviewed: a recall starts by flagging
    everything, unless --initial-threshold or a limit prevents that.
  - With --missing-labels negative, a positive that is lost or too late passes
    for a negative. With exclude_skipped or exclude, a row with an empty or lost
    label is left out.

A threshold is useful if it decides any row otherwise than the safe end does.
The exit status is 0 even if none is certified, 1 for a file that cannot be read
or does not fit in memory, and 2 for a wrong option.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = _HELP
    add_data_arguments(parser)
    group = parser.add_argument_group("the run")
    add = group.add_argument
    add(
        "--initial-threshold",
        type=float,
        metavar="T",
        help="the threshold that you serve today (default: the most conservative)",
    )
    add("--policy", default="auto", help="auto (default), all, uniform, pretrain or learned")
    add("--predictor", metavar="MODULE:CLASS", help="your torch module, for the policy learned")
    add(
        "--compare",
        type=names,
        metavar="POLICIES",
        help="other policies to run (default for one certified threshold with --report: "
        f"{','.join(_BASELINES)})",
    )
    add(
        "--max-labels",
        type=whole_number_from(1),
        metavar="N",
        help=f"stop after N labels (default with --trials: {_LABELS_PER_TRIAL})",
    )
    order = group.add_mutually_exclusive_group().add_argument
    order(
        "--trials",
        type=whole_number_from(1),
        metavar="T",
        help="run T trials that draw rows with replacement (default: one shuffled pass)",
    )
    order("--in-order", action="store_true", help="make one pass in the file's order")
    add("--time-column", metavar="NAME", help="for plots in the file's order (default: time)")
    add("--label-loss", type=share, default=0, metavar="SHARE", help="never answer this share")
    add("--seed", type=whole_number_from(0), default=0, metavar="S", help="default: %(default)s")
    add_team_arguments(parser)
    add_threshold_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, metavar="FILE.html", help="also write a page with plots")


def _settings(arguments: argparse.Namespace) -> "ReplaySettings":
    from rcps_ops.evaluation.replay.run import ReplaySettings

    check_threshold_arguments(arguments)
    check_team_arguments(arguments)
    is_tracking = arguments.mode == "track"
    in_order = arguments.in_order or is_tracking
    if is_tracking and arguments.trials:
        raise ConfigError("--mode track reads the file once, in its order: remove --trials")
    if arguments.time_column and not in_order:
        raise ConfigError("--time-column needs --in-order or --mode track")
    others = arguments.compare
    if others is None:
        has_several = arguments.also or arguments.segment_column or arguments.segments
        others = _BASELINES if arguments.report and not (is_tracking or has_several) else []
    if arguments.predictor and "learned" not in (arguments.policy, *others):
        raise ConfigError("--predictor needs --policy learned")
    return ReplaySettings(
        policy=arguments.policy,
        compared=others,
        confidence=arguments.confidence,
        budget=arguments.budget,
        predictor=arguments.predictor,
        max_labels=arguments.max_labels or (_LABELS_PER_TRIAL if arguments.trials else None),
        trials=arguments.trials,
        in_order=in_order,
        label_delay=arguments.label_delay,
        label_loss=arguments.label_loss,
        seed=arguments.seed,
        mode=arguments.mode,
        initial_threshold=arguments.initial_threshold,
        horizon=read_horizon(arguments),
        missing_labels=arguments.missing_labels,
        joint_confidence=arguments.joint_confidence,
        compares_modes=in_order and arguments.report is not None,
        label_timeout=arguments.label_timeout,
        reviewed=arguments.reviewed,
        max_weight=arguments.max_weight,
        threshold_range=arguments.threshold_range,
        max_flagged_share=arguments.max_flagged_share,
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


def _print_paragraph(text: str) -> None:
    print("", textwrap.fill(text, 88, break_on_hyphens=False), sep="\n")


def _print_table(rows: list[list[str]], title: str = "") -> None:
    print(f"\n{title}:" if title else "")
    print(aligned(rows))


def _print_result(result: "ReplayOutcome") -> None:
    from rcps_ops.evaluation.replay.summary import summarise

    summary = summarise(result)
    replay = result.replay
    print(summary.headline)
    for text in (summary.method, *summary.findings):
        _print_paragraph(text)
    for title, rows in summary.thresholds.values():
        _print_table(rows, title)
    if summary.served:
        _print_table(summary.served)
        _print_paragraph(summary.served_note)
    if summary.policies and len(replay.trials) > 1:
        _print_table(summary.policies, "Medians over the trials" if len(replay.main) > 1 else "")


def _write_report(result: "ReplayOutcome", path: Path) -> None:
    from rcps_ops.evaluation.replay.report import render

    try:
        path.write_text(render(result), encoding="utf-8", errors="replace")
    except OSError as error:
        raise RcpsOpsError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}", file=sys.stderr)


def run(arguments: argparse.Namespace) -> None:
    from rcps_ops.evaluation.replay.json_result import as_json
    from rcps_ops.evaluation.replay.outcome import judge
    from rcps_ops.evaluation.replay.plots import goes_back
    from rcps_ops.evaluation.replay.run import make_calibrator, replay

    settings = _settings(arguments)
    if arguments.report:
        _check_report_path(arguments.report, arguments.file)
    risk, data = load_data(arguments, need_labels=True, finds_time=settings.compares_modes)
    if data.times is not None and goes_back(data.times):
        print(
            f"{arguments.file}: the rows are not in the order of their times, and are read as "
            "they stand. Sort the file by time to replay the stream",
            file=sys.stderr,
        )
    risks = named_risks(arguments, risk)
    settings = replace(settings, segments=chosen_segments(arguments, data))
    for own in settings.by_policy().values():  # A wrong name is refused before any run starts.
        make_calibrator(risks, own)
    data, findings = examine_data(arguments, risks.values(), data)
    with _progress_bar() as on_progress:
        result = judge(replay(arguments.file.name, risks, data, findings, settings, on_progress))
    try:
        if arguments.json:
            warn_of(arguments, findings)
            print(json.dumps(as_json(result), indent=2))
        else:
            _print_result(result)
    finally:  # The report is written even if the reader of the output has left.
        if arguments.report:
            _write_report(result, arguments.report)
