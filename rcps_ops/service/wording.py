"""The shared wording, for the service's log and for `reset`."""

from rcps_ops.presentation.wording import (
    exact_percent,
    limit_text,
    listed,
    measure_name,
    percent,
    served_text,
    threshold_text,
)

__all__ = [
    "exact_percent",
    "limit_text",
    "listed",
    "measure_name",
    "percent",
    "served_text",
    "threshold_text",
]
