"""Serve a model behind a threshold whose risk is bounded, from a small sample of labels.

`make_risk` says what to control, and `Calibrator` finds the threshold from arrays. In a serving
process, `EventPublisher` sends scores to the service and `ThresholdSubscriber` receives its
thresholds. `rcps_ops.dataflow` has the Bytewax operator, and `rcps_ops.messages` the wire formats.
"""

from typing import TYPE_CHECKING

from rcps_ops._util.lazy import lazy_exports

if TYPE_CHECKING:
    from rcps_ops.config.loading import load_config
    from rcps_ops.core.calibrator import Calibrator
    from rcps_ops.core.progress import Progress, Requests, ThresholdState
    from rcps_ops.core.reporting.summary import Band
    from rcps_ops.core.risks import make_risk
    from rcps_ops.core.risks.custom import CustomRisk
    from rcps_ops.errors import BrokerError, ConfigError, RcpsOpsError
    from rcps_ops.serving import (
        EventPublisher,
        Interval,
        PredictionSet,
        ServedThreshold,
        ThresholdSubscriber,
    )

__version__ = "0.3.0"
__all__ = [
    "Band",
    "BrokerError",
    "Calibrator",
    "ConfigError",
    "CustomRisk",
    "EventPublisher",
    "Interval",
    "PredictionSet",
    "Progress",
    "RcpsOpsError",
    "Requests",
    "ServedThreshold",
    "ThresholdState",
    "ThresholdSubscriber",
    "load_config",
    "make_risk",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "rcps_ops.core.calibrator": ["Calibrator"],
        "rcps_ops.core.progress": ["Progress", "Requests", "ThresholdState"],
        "rcps_ops.core.reporting.summary": ["Band"],
        "rcps_ops.config.loading": ["load_config"],
        "rcps_ops.errors": ["BrokerError", "ConfigError", "RcpsOpsError"],
        "rcps_ops.core.risks": ["make_risk"],
        "rcps_ops.core.risks.custom": ["CustomRisk"],
        "rcps_ops.serving": [
            "EventPublisher",
            "Interval",
            "PredictionSet",
            "ServedThreshold",
            "ThresholdSubscriber",
        ],
    },
)
