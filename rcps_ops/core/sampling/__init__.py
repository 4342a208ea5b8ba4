"""Choose the events to label. The proof relies on the floors and the draw, never on a policy."""
