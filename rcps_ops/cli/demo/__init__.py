"""A small but complete deployment, on loopback."""
