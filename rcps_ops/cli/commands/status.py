"""Show how each model stands, and why its threshold is or is not moving.

It reads the state directory, so run it where the service, or its process 0, runs.
"""

import signal
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from rcps_ops.errors import StateError

if TYPE_CHECKING:
    from rcps_ops.config import Config
    from rcps_ops.service.monitoring.status import ServiceStatus

_REFRESH_SECONDS = 2.0
_MOST_MODELS = 20  # on a terminal, unless --model chooses them


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the service's TOML file")
    parser.add_argument(
        "--model",
        metavar="PATTERN",
        help="only these models: a name, name@version, or a pattern such as 'fraud-*'",
    )
    parser.add_argument("--watch", action="store_true", help="refresh until Ctrl-C")
    parser.add_argument(
        "--json", action="store_true", help="print a JSON object; with --watch, one a line"
    )


def _watch(config: "Config", pattern: str | None) -> Iterator["ServiceStatus"]:
    from rcps_ops.service.monitoring.status import read_status

    # Ending in order gives the terminal its cursor back.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    said = None
    while True:
        try:
            yield read_status(config, pattern)
            said = None
        except StateError as error:  # the service may be just about to start
            if said != str(error):
                print(f"rcps-ops: {error}", file=sys.stderr)
            said = str(error)
        time.sleep(_REFRESH_SECONDS)


def _print_tables(statuses: Iterable["ServiceStatus"], arguments: Namespace) -> None:
    from rich.live import Live

    from rcps_ops.service.monitoring.status_display import as_table, make_console

    console = make_console()
    most = _MOST_MODELS if console.is_terminal and arguments.model is None else None
    if arguments.watch and console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            for status in statuses:
                live.update(as_table(status, most), refresh=True)
    else:
        for status in statuses:
            console.print(as_table(status, most))


def run(arguments: Namespace) -> None:
    from rcps_ops._util.text import print_any_name
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.monitoring.status import as_json, read_status

    print_any_name()
    config = load_config(arguments.config)
    pattern = arguments.model
    with suppress(KeyboardInterrupt, BrokenPipeError):
        statuses = _watch(config, pattern) if arguments.watch else [read_status(config, pattern)]
        if arguments.json:
            for status in statuses:
                print(as_json(status), flush=True)
        else:
            _print_tables(statuses, arguments)
