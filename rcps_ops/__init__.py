"""Thresholds with a proven bound on risk, from few labels."""

__version__ = "0.1.0"
