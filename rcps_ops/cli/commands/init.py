"""Write a starting configuration. An existing file is never overwritten."""

import secrets
import shlex
from argparse import ArgumentParser, Namespace
from importlib.resources import files
from pathlib import Path

from rcps_ops.errors import ConfigError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "config",
        metavar="CONFIG",
        type=Path,
        nargs="?",
        default="rcps-ops.toml",
        help="the file to write (default: %(default)s)",
    )


def run(arguments: Namespace) -> None:
    path: Path = arguments.config
    template = files("rcps_ops.cli").joinpath("starter.toml").read_text(encoding="utf-8")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(template.replace("@SEED@", secrets.token_hex(16)))
    except FileExistsError:
        raise ConfigError(f"{path} already exists: name a new file, or remove it") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Put in your brokers and your model, and choose a mode:")
    print('  "track"    for live traffic, which drifts and has cycles')
    print('  "certify"  for independent draws from one distribution')
    print("Then run:")
    for command in ("check", "run"):
        print(f"  rcps-ops {command} {shlex.quote(str(path))}")
