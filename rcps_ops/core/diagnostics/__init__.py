"""Figures for `status` and the metrics. No guarantee relies on them."""
