"""Carry label requests to whoever answers them, and the answers back. No Bytewax here."""
