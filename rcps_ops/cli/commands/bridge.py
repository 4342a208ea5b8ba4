"""Answer label requests through Label Studio, a language model or a function of yours."""

import importlib
import pkgutil
from argparse import REMAINDER, ArgumentParser, Namespace

from rcps_ops.annotation import bridges
from rcps_ops.cli.model_option import add_config_and_models


def add_arguments(parser: ArgumentParser) -> None:
    kinds = [found.name.replace("_", "-") for found in pkgutil.iter_modules(bridges.__path__)]
    parser.add_argument("kind", choices=kinds, help="who answers")
    # Parsed later, so that no other command waits for the bridges' imports.
    rest = parser.add_argument(
        "rest", nargs=REMAINDER, metavar="...", help="see `rcps-ops bridge KIND --help`"
    )
    rest.required = False


def run(arguments: Namespace) -> None:
    from rcps_ops.annotation.model_filter import ModelFilter
    from rcps_ops.annotation.runner import run_bridge
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.logs import start_logging

    kind = importlib.import_module(f"{bridges.__name__}.{arguments.kind.replace('-', '_')}")
    parser = ArgumentParser(prog=f"rcps-ops bridge {arguments.kind}", description=kind.__doc__)
    kind.add_arguments(parser)
    add_config_and_models(parser)
    options = parser.parse_args(arguments.rest)

    config = load_config(options.config)
    start_logging(config)
    model_filter = ModelFilter(config, options.model)
    run_bridge(lambda: kind.build(options, config, model_filter), config, model_filter)
