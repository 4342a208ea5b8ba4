"""The service's HTTP routes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rcps_ops.config import Config
from rcps_ops.dataflow import KafkaIO


@contextmanager
def serve_monitoring(
    config: Config, kafka: KafkaIO, dead_letters: Mapping[str, int], port_offset: int
) -> Iterator[None]:
    """`port_offset` is this process's place among those that one command started."""
    yield
