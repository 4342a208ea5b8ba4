"""Tell whoever loads a pickle of the first release how to upgrade it."""

from typing import NoReturn

from rcps_ops.core.library.storage import OLD_PICKLE
from rcps_ops.errors import StateError


def __getattr__(name: str) -> NoReturn:
    if name == "Calibrator":
        raise StateError(OLD_PICKLE)
    raise AttributeError(name)
