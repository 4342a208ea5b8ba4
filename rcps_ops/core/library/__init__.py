"""What `Calibrator` needs beyond the service's own code."""
