"""The method, on arrays, with no I/O and no clock."""
