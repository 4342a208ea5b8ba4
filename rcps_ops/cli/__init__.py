"""The `rcps-ops` command.

Each module of `commands` is one subcommand. Its docstring is the help, and it defines
`add_arguments(parser)` and `run(arguments)`. Heavy imports wait inside `run`, for a quick `--help`.
"""

import argparse
import errno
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
    try:
        arguments = _build_parser().parse_args(argv)
        return int(arguments.run(arguments) or 0)
    except RcpsOpsError as error:
        print(f"rcps-ops: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would report that again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (MemoryError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENOMEM:
            raise
    # Printing needs memory too, so it waits until the traceback has let go of its frames.
    print("rcps-ops: out of memory. Give the command more memory, or less data", file=sys.stderr)
    return 1
