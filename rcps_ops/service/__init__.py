"""The service as a process: its state directory, signals and log."""
