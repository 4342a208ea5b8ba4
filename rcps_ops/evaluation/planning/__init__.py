"""Estimate how many labels and events it takes to come within a given slack of the target."""

from rcps_ops.evaluation.planning.costs import Forecast, forecast

__all__ = ["Forecast", "forecast"]
