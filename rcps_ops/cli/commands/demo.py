"""Watch models get calibrated and meet a drift, on a local broker, for half a minute."""

import signal
import sys
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--stay", action="store_true", help="keep the service and its live page up until Ctrl-C"
    )


def run(arguments: Namespace) -> None:
    from rcps_ops.cli.demo.runner import run_demo

    # Leaving by an exception lets the demo remove its files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    run_demo(stay=arguments.stay)
