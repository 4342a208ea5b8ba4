"""Commit offsets for lag dashboards. A restart goes by the checkpoint, so nothing here may fail."""

import logging
import threading
import time

from rcps_ops.kafka.clients import group_of
from rcps_ops.kafka.cluster import Cluster

log = logging.getLogger(__name__)
_INTERVAL = 1.0
_TIMEOUT = 3.0
_REFRESH_SECONDS = 600.0  # brokers forget offsets that are not committed again
_FAILURES_TO_WARN = 3
_LONGEST_PAUSE = 60.0

Positions = dict[tuple[str, int], int]
"""The next offset to read, by topic and partition."""


class Committer:
    """Follows `positions` from a thread. A consumer's own commit would block its `close`."""

    def __init__(self, cluster: Cluster, positions: Positions) -> None:
        self._cluster, self._positions = cluster, positions
        self._committed: Positions = {}
        self._refresh_at = 0.0
        self._failures = 0
        self._stopped, self._lock = threading.Event(), threading.Lock()
        threading.Thread(target=self._follow, name="kafka-commits", daemon=True).start()

    def _follow(self) -> None:
        while not self._stopped.wait(min(_INTERVAL * (1 + self._failures), _LONGEST_PAUSE)):
            self._commit()

    def _commit(self) -> None:
        with self._lock:
            positions = self._positions.copy()
            is_fresh = positions == self._committed and time.monotonic() < self._refresh_at
            if is_fresh or not positions:
                return
            reason = self._cluster.commit(positions, _TIMEOUT)
            self._failures = self._failures + 1 if reason else 0
            if not reason:
                self._committed, self._refresh_at = positions, time.monotonic() + _REFRESH_SECONDS
            elif self._failures == _FAILURES_TO_WARN:
                log.warning(
                    "Cannot commit offsets for the group %r (%s). Only lag dashboards need them.",
                    group_of(self._cluster.properties),
                    reason,
                )

    def stop(self) -> None:
        """Commit one last time."""
        self._stopped.set()
        self._commit()
