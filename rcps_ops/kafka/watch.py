"""Keep an eye on the input topics from a thread, so that the dataflow never waits on metadata."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from rcps_ops.errors import BrokerError
from rcps_ops.kafka.cluster import Cluster, TopicDeniedError

log = logging.getLogger(__name__)
_INTERVAL = 1.0


@dataclass(frozen=True)
class Sighting:
    time: float
    """Everything committed before this Unix time lies below `ends`."""
    ends: dict[str, dict[int, int]]
    """By topic and partition."""


class Watch:
    """Notices added partitions, end offsets and outages. `optional` topics may be missing."""

    def __init__(
        self, cluster: Cluster, topics: Sequence[str], optional: Sequence[str], patience: float
    ) -> None:
        self._cluster, self._patience = cluster, patience
        self._topics, self._optional = topics, optional
        self._stopped = threading.Event()
        self._failure: BrokerError | None = None
        self.reachable = True
        self.latest = self._first_look()
        self._thread = threading.Thread(target=self._follow, name="kafka-watch", daemon=True)
        self._thread.start()

    def _first_look(self) -> Sighting:
        for _ in range(40):  # a new topic takes a moment to get its leaders
            try:
                return self._look()
            except TopicDeniedError:
                raise
            except BrokerError:
                time.sleep(0.1)
        return self._look()

    def _look(self) -> Sighting:
        started, ends = time.time(), {}
        timeout = min(self._patience / 2, 5)
        for topic in (*self._topics, *self._optional):
            try:
                partitions = self._cluster.partitions(topic, timeout)
            except TopicDeniedError:
                if topic not in self._optional:
                    raise
                partitions = []
            if not partitions and topic not in self._optional:
                raise BrokerError(f"the topic {topic!r} does not exist")
            ends[topic] = self._cluster.end_offsets(topic, partitions, timeout)
        return Sighting(started, ends)

    def _follow(self) -> None:
        heard = time.monotonic()
        while not self._stopped.wait(_INTERVAL) and not self._failure:
            try:
                self.latest = self._look()
            except TopicDeniedError as error:
                self._failure = error
            except BrokerError as error:
                if self.reachable:
                    log.warning("%s. Waiting up to %g s for it.", error, self._patience)
                self.reachable = False
                if time.monotonic() - heard > self._patience:
                    self._failure = BrokerError(
                        f"gave up after {self._patience:g} s (service.outage_timeout): {error}"
                    )
            else:
                if not self.reachable:
                    log.info("Kafka is back.")
                self.reachable, heard = True, time.monotonic()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
