"""Run the service as several processes."""
