"""Hold a model's threshold at a value of your choice, until `unpin`.

The service serves it within seconds and through restarts, and marks it as not certified. It keeps
the evidence and goes on measuring, so `report` covers the pinned time too.
"""

import time
from argparse import ArgumentParser, Namespace

from rcps_ops.cli.model_option import add_timeout, read_duration, read_timeout


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the service's TOML file")
    parser.add_argument("model", metavar="MODEL", help="a name, or name@version")
    parser.add_argument(
        "--threshold", type=float, required=True, metavar="T", help="the threshold to serve"
    )
    parser.add_argument("--reason", required=True, metavar="TEXT", help="why, for the record")
    parser.add_argument(
        "--for", dest="duration", metavar="DURATION", help="release it after this, such as 2h"
    )
    parser.add_argument("--name", help="this named threshold (default: the model's own)")
    parser.add_argument("--segment", help="this segment's threshold (default: the overall one)")
    add_timeout(parser)


def run(arguments: Namespace) -> None:
    from rcps_ops._util.text import print_any_name, printable
    from rcps_ops.config.loading import load_config
    from rcps_ops.messages.titles import title_of
    from rcps_ops.presentation.wording import threshold_text, time_text
    from rcps_ops.service.control import Control

    print_any_name()
    until = None
    if arguments.duration is not None:
        until = time.time() + read_duration("--for", arguments.duration)
    control = Control(load_config(arguments.config), "pin", read_timeout(arguments))
    chosen = control.choose_one(arguments.model, arguments.name, arguments.segment)
    update = control.pin(chosen, arguments.threshold, arguments.reason, until)
    ending = "`rcps-ops unpin`" if until is None else time_text(until)
    text = f"pinned at {threshold_text(update.threshold)} ({update.rule}) until {ending}."
    if update.threshold != arguments.threshold:
        text += f" max_flagged_share keeps it from {threshold_text(arguments.threshold)}."
    print(f"{printable(title_of(update))}: {text}")
    if update.segment is None and control.has_segments(update):
        print("Its segments keep their own thresholds. Pin each with --segment.")
