"""Commit offsets for lag dashboards. A restart goes by the checkpoint, so nothing here may fail."""

import logging
import threading
import time

from confluent_kafka import KafkaException, TopicPartition

from rcps_ops.io.kafka.clients import Properties, group_of, make_offsets_client

log = logging.getLogger(__name__)
_INTERVAL = 1.0
_LAST_COMMIT_SECONDS = 3.0
_REFRESH_SECONDS = 600.0  # brokers forget offsets that are not committed again
_FAILURES_TO_WARN = 3
_LONGEST_PAUSE = 60.0

Positions = dict[tuple[str, int], int]
"""The next offset to read, by topic and partition."""


class Committer:
    """Follows `positions` from a thread, with a consumer of its own.

    A reading consumer's commit would block its `close` in an outage, and the admin client's can
    abort the process in one, through a use-after-free in librdkafka.
    """

    def __init__(self, properties: Properties, positions: Positions) -> None:
        self._group = group_of(properties)
        self._positions = positions
        self._consumer = make_offsets_client(properties)
        self._committed: Positions = {}
        self._refresh_at = 0.0
        self._failures = 0
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="kafka-commits", daemon=True)
        self._thread.start()

    def _follow(self) -> None:
        while not self._stopped.wait(min(_INTERVAL * (1 + self._failures), _LONGEST_PAUSE)):
            self._commit_if_due()
        self._commit_if_due()
        self._consumer.close()

    def _commit(self, positions: Positions) -> str | None:
        """Gives the reason if it fails."""
        offsets = [TopicPartition(*partition, offset) for partition, offset in positions.items()]
        try:
            self._consumer.poll(0)  # its errors would pile up
            answers = self._consumer.commit(offsets=offsets, asynchronous=False)
            errors = [answer.error for answer in answers]
        except KafkaException as failure:
            errors = [failure.args[0]]
        return next((error.str() for error in errors if error), None)

    def _commit_if_due(self) -> None:
        positions = self._positions.copy()
        is_fresh = positions == self._committed and time.monotonic() < self._refresh_at
        if is_fresh or not positions:
            return
        reason = self._commit(positions)
        self._failures = self._failures + 1 if reason else 0
        if not reason:
            self._committed = positions
            self._refresh_at = time.monotonic() + _REFRESH_SECONDS
        elif self._failures == _FAILURES_TO_WARN:
            log.warning(
                "Cannot commit offsets for the group %r (%s). Only lag dashboards need them.",
                self._group,
                reason,
            )

    def stop(self) -> None:
        """Commit one last time, if Kafka answers soon."""
        self._stopped.set()
        self._thread.join(_LAST_COMMIT_SECONDS)
