"""Bytewax operators and connectors, for use in your own dataflow."""

import importlib.util
import sys

from rcps_ops.errors import RcpsOpsError

if importlib.util.find_spec("bytewax") is None:
    raise RcpsOpsError(
        "the service needs Bytewax, which supports Python 3.11 and 3.12, and this is "
        f"{sys.version_info.major}.{sys.version_info.minor}: install rcps-ops with one of those"
    )

from rcps_ops.dataflow.kafka_io import KafkaIO
from rcps_ops.dataflow.operator import CalibrateOut, calibrate

__all__ = ["CalibrateOut", "KafkaIO", "calibrate"]
