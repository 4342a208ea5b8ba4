"""Single-node brokers on loopback, for the demo, for tests and for trying things out."""

from rcps_ops.brokers.apache import ApacheKafka
from rcps_ops.brokers.base import LocalBroker
from rcps_ops.brokers.embedded import EmbeddedBroker

__all__ = ["ApacheKafka", "EmbeddedBroker", "LocalBroker"]
