"""Kafka clients and topics, with no Bytewax in them."""
