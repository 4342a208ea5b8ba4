"""Backtest a calibrator on a labelled file, and report the result."""
