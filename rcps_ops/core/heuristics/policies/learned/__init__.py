"""The paper's learned policy, kept as a reference."""
