"""Errors that a user can fix. The command line prints them without a traceback."""

import importlib
from types import ModuleType


class RcpsOpsError(Exception):
    """Something is wrong, and the message says what and how to fix it."""


class ConfigError(RcpsOpsError, ValueError):
    """A setting is missing or wrong."""


class BrokerError(RcpsOpsError):
    """Kafka cannot be reached, or refuses what we need."""


class StateError(RcpsOpsError):
    """Stored state cannot be used."""


class InputError(RcpsOpsError, ValueError):
    """Scores, labels or ids are unusable as they were given."""


class ArgumentTypeError(RcpsOpsError, TypeError):
    """An argument is of the wrong kind, or does not belong in this call."""


class InvalidRowsError(InputError):
    """Some rows of a batch are unusable, so none of it was taken. `reasons` is keyed by row."""

    def __init__(self, reasons: dict[int, str]) -> None:
        row = min(reasons)
        more = f" (and {len(reasons) - 1} more rows)" if len(reasons) > 1 else ""
        super().__init__(f"row {row}: {reasons[row]}{more}")
        self.reasons = reasons


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise RcpsOpsError(
            f"this needs the '{extra}' extra ({error}). "
            f'In a clone of rcps-ops, run: pip install ".[{extra}]"'
        ) from error
