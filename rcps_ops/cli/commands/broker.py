"""Run a single-node Kafka on this machine, until Ctrl-C.

It listens on 127.0.0.1 only. Apache Kafka needs Java 17, and Maven for its first start.
"""

import argparse
import logging
import signal
import time
from contextlib import suppress
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--embedded",
        action="store_true",
        help="run the embedded broker (extra 'demo'), which needs no Java",
    )
    parser.add_argument("--port", type=int, default=9092, help="default: %(default)s")
    parser.add_argument(
        "--data-dir", type=Path, help="keep topics here (default: delete them on exit)"
    )


def run(arguments: argparse.Namespace) -> None:
    from rcps_ops.cli.local_broker import ApacheKafka, EmbeddedBroker

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, signal.default_int_handler)
    kind = EmbeddedBroker if arguments.embedded else ApacheKafka
    with suppress(KeyboardInterrupt), kind(arguments.port, arguments.data_dir) as broker:
        print(f"Started {broker.name} on {broker.address}. Ctrl-C stops it.", flush=True)
        with suppress(KeyboardInterrupt):
            while True:
                broker.check_running()
                time.sleep(0.2)
        # A second signal must not cut the saving of data short.
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, signal.SIG_IGN)
    print("Stopped.")
