"""Bytewax operators and connectors, for use in your own dataflow.

They load on first use, because `processor` and `state` also work where Bytewax does not.
"""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from rcps_ops._util.lazy import lazy_exports
from rcps_ops.errors import RcpsOpsError

if TYPE_CHECKING:
    from rcps_ops.dataflow.kafka_io import KafkaIO
    from rcps_ops.dataflow.operator import CalibrateOut, calibrate

__all__ = ["CalibrateOut", "KafkaIO", "calibrate"]

_load, __dir__ = lazy_exports(
    __name__,
    {
        "rcps_ops.dataflow.kafka_io": ["KafkaIO"],
        "rcps_ops.dataflow.operator": ["CalibrateOut", "calibrate"],
    },
)


def require_bytewax() -> None:
    """Raise `RcpsOpsError`, with the remedy, if Bytewax is not installed."""
    if importlib.util.find_spec("bytewax") is not None:
        return
    major, minor = sys.version_info[:2]
    if (major, minor) > (3, 12):
        raise RcpsOpsError(
            "the service needs Bytewax, which supports Python 3.11 and 3.12, and this is "
            f"{major}.{minor}: install rcps-ops with one of those"
        )
    raise RcpsOpsError(
        "the service needs Bytewax, which rcps-ops-serving leaves out: run "
        'pip install "bytewax==0.21.1". On x86 Linux its wheel needs glibc 2.31, so on '
        "RHEL 8, Amazon Linux 2 or Alpine run the service in a container such as python:3.12-slim"
    )


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_bytewax()
    return _load(name)
