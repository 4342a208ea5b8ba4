"""A whole deployment in miniature, on loopback."""
