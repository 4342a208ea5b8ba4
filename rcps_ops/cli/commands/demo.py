"""Watch two models get calibrated, on a broker of the demo's own, for half a minute."""

import signal
import sys
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    pass


def run(arguments: Namespace) -> None:
    from rcps_ops.cli.demo.runner import run_demo

    # Leaving by an exception lets the demo remove its files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    run_demo()
