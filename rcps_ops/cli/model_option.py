"""The arguments of the commands that answer label requests."""

from argparse import ArgumentParser


def add_config_and_models(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the service's TOML file")
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        metavar="NAME",
        help="only this model, or those that match a pattern; may be repeated (default: all)",
    )
