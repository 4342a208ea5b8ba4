"""What was served in a period and why, from the record alone."""
