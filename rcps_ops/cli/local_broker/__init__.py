"""Single-node brokers on loopback, for the demo, for tests and for trying things out."""

from rcps_ops.cli.local_broker.apache import ApacheKafka
from rcps_ops.cli.local_broker.base import LocalBroker
from rcps_ops.cli.local_broker.embedded import EmbeddedBroker

__all__ = ["ApacheKafka", "EmbeddedBroker", "LocalBroker"]
