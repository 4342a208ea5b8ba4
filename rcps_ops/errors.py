"""Errors that a user can fix. The command line prints them without a traceback."""

import importlib
from types import ModuleType
from typing import Any


class RcpsOpsError(Exception):
    """The base of every error that a user can fix. The message names the cause and a remedy.

    Examples:
        >>> from rcps_ops import make_risk
        >>> try:
        ...     make_risk("recall", at_least=95)
        ... except RcpsOpsError as error:
        ...     print(error)
        at_least must lie between 0 and 1, such as 0.95, not 95
    """


class ConfigError(RcpsOpsError, ValueError):
    """A setting is missing or wrong, in the configuration file or among the arguments of a call."""


class BrokerError(RcpsOpsError):
    """Kafka cannot be reached, or refuses a request, for example for lack of permission."""


class StateError(RcpsOpsError):
    """Stored state cannot be used, for example because a newer release wrote it."""


class InputError(RcpsOpsError, ValueError):
    """Scores, labels or ids are unusable as they were given."""


class ArgumentTypeError(RcpsOpsError, TypeError):
    """An argument is of the wrong kind, or does not belong in this call."""


class InvalidRowsError(InputError):
    """Some rows of a batch are unusable, so none of it was taken.

    Args:
        reasons: Why each unusable row was refused, by its position in the batch. It is kept as
            the attribute `reasons`.

    Examples:
        >>> from rcps_ops import Calibrator, make_risk
        >>> try:
        ...     Calibrator(make_risk("false_positive", 0.1)).observe([0.2, float("nan")])
        ... except InvalidRowsError as error:
        ...     print(error.reasons)
        {1: 'nan is not a finite number'}
    """

    def __init__(self, reasons: dict[int, str]) -> None:
        row = min(reasons)
        more = f" (and {len(reasons) - 1} more rows)" if len(reasons) > 1 else ""
        super().__init__(f"row {row}: {reasons[row]}{more}")
        self.reasons = reasons

    def __reduce__(self) -> tuple[Any, ...]:
        # By default, unpickling would pass the message in place of the reasons.
        return type(self), (self.reasons,)


def _install_command(extra: str) -> str:
    """Name the extra's own packages, since the user may have no clone and no index has ours."""
    from importlib.metadata import distributions  # slow to import, and needed only here

    packages = {
        f'"{requirement.partition(";")[0].strip()}"'
        for name in ("rcps-ops", "rcps-ops-serving")
        for installed in distributions(name=name)
        for requirement in installed.requires or ()
        if requirement.replace('"', "'").endswith(f"extra == '{extra}'")
    }
    in_clone = f'pip install ".[{extra}]"'
    if not packages:
        return f"{in_clone}, with the source that you installed rcps-ops from in place of the dot"
    return f"pip install {' '.join(sorted(packages))} (or, in a clone of rcps-ops, {in_clone})"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise RcpsOpsError(
            f"this needs the '{extra}' extra ({error}). Run: {_install_command(extra)}"
        ) from error
