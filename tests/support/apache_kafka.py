"""Apache Kafka with a test's own server properties."""

from rcps_ops.cli.local_broker import ApacheKafka
from tests.support.needs import needs_java


class ConfiguredKafka(ApacheKafka):
    """`server_properties` override the product's, and a change applies from the next start."""

    def __init__(self, server_properties, data_dir=None):
        needs_java()
        super().__init__(data_dir=data_dir)
        self.server_properties = dict(server_properties)

    def _settings(self):
        return super()._settings() | self.server_properties
