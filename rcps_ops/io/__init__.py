"""Kafka clients, wire formats and files, with no Bytewax in them."""
