"""`rcps-ops check`: find out whether a configuration would work."""
