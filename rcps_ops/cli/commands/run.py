"""Run the service: events and labels in, label requests and thresholds out."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file")


def run(arguments: Namespace) -> None:
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.logs import start_logging

    config = load_config(arguments.config)
    start_logging(config)

    from rcps_ops.service.runner import run_service

    run_service(config)
