"""Thresholds with a proven bound on risk, from few labels."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rcps_ops.calibration.calibrator import Calibrator
    from rcps_ops.config.loading import load_config
    from rcps_ops.errors import RcpsOpsError
    from rcps_ops.risks import make_risk
    from rcps_ops.risks.custom import CustomRisk
    from rcps_ops.serving import EventPublisher, ThresholdSubscriber

__version__ = "0.1.0"
__all__ = [
    "Calibrator",
    "CustomRisk",
    "EventPublisher",
    "RcpsOpsError",
    "ThresholdSubscriber",
    "load_config",
    "make_risk",
]

# Loaded on first use, so that a serving process or `--help` pays only for what it needs.
_HOMES = {
    "Calibrator": "calibration.calibrator",
    "CustomRisk": "risks.custom",
    "RcpsOpsError": "errors",
    "EventPublisher": "serving",
    "ThresholdSubscriber": "serving",
    "load_config": "config.loading",
    "make_risk": "risks",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
