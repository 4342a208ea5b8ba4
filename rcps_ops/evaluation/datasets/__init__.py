"""Find the model outputs and the labels in a file."""
