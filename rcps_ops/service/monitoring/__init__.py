"""Metrics, health routes and status."""
