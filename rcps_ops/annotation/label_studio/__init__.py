"""The parts of the Label Studio bridge."""
