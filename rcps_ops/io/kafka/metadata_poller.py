"""Poll the topics' offsets from a thread, so that the dataflow never waits on metadata."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin, TopicDeniedError, TopicOffsets

log = logging.getLogger(__name__)
INTERVAL = 1.0
_BRIEF_SECONDS = 5.0  # a failure shorter than this is no outage


@dataclass(frozen=True)
class MetadataSnapshot:
    time: float
    """Everything written before this Unix time is within `topics`."""
    topics: dict[str, TopicOffsets]

    @property
    def ends(self) -> dict[str, dict[int, int]]:
        """By topic and partition."""
        return {topic: topic_offsets.ends for topic, topic_offsets in self.topics.items()}


class MetadataPoller:
    """Notices added partitions, end offsets and outages. `optional` topics may be missing."""

    def __init__(
        self,
        admin: KafkaAdmin,
        topics: Sequence[str],
        optional: Sequence[str],
        outage_timeout: float,
    ) -> None:
        self._admin = admin
        self._outage_timeout = outage_timeout
        self._topics = topics
        self._optional = optional
        self._stopped = threading.Event()
        self._failure: Exception | None = None
        self.on_poll: Callable[[MetadataSnapshot], None] = lambda snapshot: None
        """Runs on the thread after each poll. What it raises comes out of `check`."""
        self.reachable = True
        self.first = self.latest = self._poll(TIMEOUT)
        self._thread = threading.Thread(target=self._run, name="kafka-metadata", daemon=True)
        self._thread.start()

    def _poll(self, timeout: float) -> MetadataSnapshot:
        started = time.time()
        offsets = {}
        for topic in self._topics:
            offsets[topic] = self._admin.topic_offsets(topic, timeout)
            if not offsets[topic].ends:
                raise BrokerError(f"the topic {topic!r} has been deleted: create it again")
        for topic in self._optional:
            try:
                offsets[topic] = self._admin.topic_offsets(topic, timeout)
            except TopicDeniedError:
                offsets[topic] = TopicOffsets()
        return MetadataSnapshot(started, offsets)

    def _run(self) -> None:
        try:
            while not self._stopped.wait(INTERVAL):
                self._poll_until_answered()
                self.on_poll(self.latest)
        except Exception as error:  # whatever ends this thread must end the service too
            self.fail(error)

    def _poll_until_answered(self) -> None:
        deadline = time.monotonic() + self._outage_timeout
        while not self._stopped.is_set():
            try:
                self.latest = self._poll(min(self._outage_timeout / 2, _BRIEF_SECONDS))
            except TopicDeniedError:
                raise
            except BrokerError as error:
                if self.reachable:
                    log.warning("Waiting up to %g s: %s", self._outage_timeout, error)
                elif time.monotonic() > deadline:
                    raise BrokerError(
                        f"gave up after {self._outage_timeout:g} s "
                        f"(service.outage_timeout): {error}"
                    ) from None
                self.reachable = False
                self._stopped.wait(INTERVAL)
            else:
                if not self.reachable:
                    log.info("Kafka is back.")
                self.reachable = True
                return

    def fail(self, error: Exception) -> None:
        """Have `check` raise this error. Other threads end the service this way too."""
        self._failure = self._failure or error

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        """Does not wait for the thread, which may be waiting for a broker."""
        self._stopped.set()
