"""Which events and labels reach the bounds, and when a threshold may move."""
