"""Only pickles of the first release still name this package."""
