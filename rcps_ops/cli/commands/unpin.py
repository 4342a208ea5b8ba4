"""Release a model's pinned thresholds, so that calibration chooses them again."""

from argparse import ArgumentParser, Namespace

from rcps_ops.cli.model_option import add_threshold_filters, add_timeout, read_timeout


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the service's TOML file")
    parser.add_argument(
        "model", metavar="MODEL", help="a name, for all of its versions, or name@version"
    )
    add_threshold_filters(parser)
    add_timeout(parser)


def run(arguments: Namespace) -> None:
    from rcps_ops._util.text import print_any_name, printable
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.control import Control, describe_effect

    print_any_name()
    control = Control(load_config(arguments.config), "unpin", read_timeout(arguments))
    chosen = control.choose(arguments.model, arguments.name, arguments.segment)
    for update in control.unpin(chosen):
        print(describe_effect(update, "released"), flush=True)
    if all(update.held_by != "pin" for update in chosen):
        print(f"{printable(arguments.model)}: nothing is pinned.")
