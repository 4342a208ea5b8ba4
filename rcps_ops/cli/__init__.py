"""The `rcps-ops` command.

Each module of `commands` is one subcommand. Its docstring is the help, and it defines
`add_arguments(parser)` and `run(arguments)`. Heavy imports wait inside `run`, for a quick `--help`.
"""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from rcps_ops import __version__
from rcps_ops.cli import commands
from rcps_ops.errors import ConfigError, RcpsOpsError


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rcps-ops", description="Thresholds with a proven bound on risk, from few labels."
    )
    parser.add_argument("--version", action="version", version=f"rcps-ops {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{found.name}")
        description = command.__doc__ or ""
        subparser = subparsers.add_parser(
            found.name, help=description.partition("\n")[0], description=description
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _build_parser().parse_args(argv)
    try:
        return int(arguments.run(arguments) or 0)
    except RcpsOpsError as error:
        print(f"rcps-ops: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as with `| head`; Python would report it again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
