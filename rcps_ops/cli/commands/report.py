"""Say what each threshold served in a period, and why it changed.

It reads only the record in Kafka, so it works while the service is down. With --check, the exit
status is 0 if every target is proven met, 3 if one is proven missed, and otherwise 4.
"""

import math
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

from rcps_ops.cli.model_option import add_config_and_models, read_duration
from rcps_ops.errors import ConfigError, RcpsOpsError

_EXIT_STATUSES = {"met": 0, "missed": 3, "neither": 4}


def add_arguments(parser: ArgumentParser) -> None:
    add_config_and_models(parser)
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--since", metavar="DURATION", help="the length of the period, such as 24h (default: 7d)"
    )
    start.add_argument(
        "--from",
        dest="start",
        metavar="TIME",
        help="the start, such as 2026-03-02 or 2026-03-02T09:00+01:00; UTC unless it says",
    )
    parser.add_argument(
        "--to", dest="end", metavar="TIME", help="the end, which is left out (default: now)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page")
    parser.add_argument(
        "--labels", type=Path, metavar="FILE", help="also write the period's labels as CSV"
    )
    parser.add_argument("--check", action="store_true", help="give the verdict as the exit status")


def run(arguments: Namespace) -> int:
    import msgspec

    from rcps_ops._util.text import print_any_name
    from rcps_ops.config.loading import load_config
    from rcps_ops.config.models import is_chosen
    from rcps_ops.service.report import page, text
    from rcps_ops.service.report.figures import sections_of
    from rcps_ops.service.report.labels_file import write_labels
    from rcps_ops.service.report.reading import gather, read_record

    print_any_name()
    start, end = _period(arguments)
    if arguments.labels and arguments.labels.suffix.lower() != ".csv":
        raise ConfigError("--labels writes CSV: end the name in .csv")
    messages = (
        message
        for message in read_record(load_config(arguments.config))
        if is_chosen(arguments.model, message.model, message.model_version)
    )
    records = gather(messages, start, end).values()
    if arguments.model and not records:
        raise RcpsOpsError(f"the record has nothing of {', '.join(map(repr, arguments.model))}")
    sections = [section for record in records for section in sections_of(record)]
    verdicts = {section.verdict for section in sections}
    verdict = "met" if verdicts == {"met"} else "neither"
    if "missed" in verdicts:
        verdict = "missed"
    if arguments.html:
        with _writing(arguments.html) as file:
            file.write(page.render(sections, start, end))
    if arguments.labels:
        with _writing(arguments.labels) as file:
            write_labels(records, file)
    if arguments.json:
        result = {"start": start, "end": end, "verdict": verdict, "thresholds": sections}
        print(msgspec.json.format(msgspec.json.encode(result)).decode())
    else:
        print(text.as_text(sections, start, end))
    return _EXIT_STATUSES[verdict] if arguments.check else 0


def _period(arguments: Namespace) -> tuple[float, float]:
    """The record counts by the minute, so the period is widened to whole minutes."""
    end = time.time() if arguments.end is None else _read_time("--to", arguments.end)
    if arguments.start is None:
        start = max(end - read_duration("--since", arguments.since or "7d"), 0)
    else:
        start = _read_time("--from", arguments.start)
    if start >= end:
        raise ConfigError("the period must start before it ends: check --from and --to")
    return 60.0 * math.floor(start / 60), 60.0 * math.ceil(end / 60)


def _read_time(flag: str, text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.removesuffix(" UTC"))
    except ValueError:
        moment = None
    if moment is None or not 1970 <= moment.year < 9999:
        raise ConfigError(
            f"{flag}: write a date or a time, such as 2026-03-02 or 2026-03-02T09:00, not {text!r}"
        )
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@contextmanager
def _writing(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    except OSError as error:
        raise RcpsOpsError(f"cannot write {path}: {error.strerror}") from None
