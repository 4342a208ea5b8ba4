"""Start a new generation of a model in the running service.

Each of its thresholds drops its evidence, and goes back to its initial_threshold or to the safe
end. In track, a segment goes back to the overall threshold.
"""

from argparse import ArgumentParser, Namespace

from rcps_ops.cli.model_option import add_threshold_filters, add_timeout, read_timeout


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a name, for all of its versions, or name@version"
    )
    parser.add_argument(
        "config",
        metavar="CONFIG",
        nargs="?",
        default="rcps-ops.toml",
        help="the service's TOML file (default: %(default)s)",
    )
    add_threshold_filters(parser)
    add_timeout(parser)


def run(arguments: Namespace) -> None:
    from rcps_ops._util.text import print_any_name
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.control import Control, describe_effect

    print_any_name()
    timeout = read_timeout(arguments)
    control = Control(load_config(arguments.config), "reset", timeout)
    chosen = control.choose(arguments.model, arguments.name, arguments.segment)
    for update in control.reset(chosen):
        print(describe_effect(update, f"generation {update.generation} has begun"), flush=True)
