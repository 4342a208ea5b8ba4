"""The stored state, readable without Bytewax."""
