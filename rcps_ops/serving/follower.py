"""The thread that keeps a subscriber's thresholds up to date."""

import _thread
import logging
import math
import time
from collections.abc import Callable

from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import Properties
from rcps_ops.io.kafka.waiting import LONGEST_PAUSE, wait_until
from rcps_ops.io.serialization import Codec, codec_for
from rcps_ops.serving.forks import ClientOwner, expect_connections
from rcps_ops.serving.reading import ThresholdTopicReader
from rcps_ops.serving.threshold import ServedThreshold

# Users set levels and handlers by the public module's name.
log = logging.getLogger("rcps_ops.serving.subscriber")

_POLL_INTERVAL = 2.0
_POLL_TIMEOUT = 3.0

OnChange = Callable[[str, ServedThreshold | None], object]


class ThresholdFollower(ClientOwner):
    """Follows the thresholds topic for one process.

    Under gevent its thread is a greenlet, so it waits only by sleeping. A greenlet is also copied
    into a forked child, where it ends by itself.
    """

    def __init__(
        self,
        properties: Properties,
        topic: str,
        registry: Properties | None,
        on_change: OnChange | None,
    ) -> None:
        super().__init__()
        self.topic = topic
        self._properties = properties
        self._registry = registry
        self._on_change = on_change
        self.served: dict[str, ServedThreshold] = {}
        self.current_at = -math.inf
        """When `served` last had all that was published, by `time.monotonic`."""
        self.problem: str | None = None
        self.reader: ThresholdTopicReader | None = None
        self._admin: KafkaAdmin | None = None
        self._codec: Codec | None = None
        self._has_caught_up = False
        self._is_stopped = False
        self._has_ended = False
        self._thread_id: int | None = None

    def successor(self) -> "ThresholdFollower":
        """A follower for a forked child, which serves the same until it has read the topic."""
        follower = ThresholdFollower(self._properties, self.topic, self._registry, self._on_change)
        follower.served = self.served.copy()
        follower.current_at = self.current_at
        return follower

    def codec(self) -> Codec:
        if self._codec is None:
            # Any registry format reads them all. An outage is waited out by reading again.
            format = "avro" if self._registry else "json"
            self._codec = codec_for(self.topic, format, self._registry, outage_timeout=0)
        return self._codec

    def admin(self) -> KafkaAdmin:
        if self._admin is None:
            self._admin = KafkaAdmin(self._properties)
            expect_connections()
        return self._admin

    def start(self, delay: float = 0) -> None:
        # `threading.Thread.start` waits for the thread, and so would run gevent's loop in the
        # middle of a fork.
        _thread.start_new_thread(self._follow, (delay,))

    def stop(self) -> None:
        self._is_stopped = True
        if self._thread_id != _thread.get_ident():  # `on_change` may be the caller
            wait_until(lambda: self._has_ended or self.is_inherited())

    def _must_end(self) -> bool:
        return self._is_stopped or self.is_inherited()

    def _follow(self, delay: float) -> None:
        try:
            wait_until(self._must_end, delay)
            while not self._must_end():
                try:
                    self._poll_and_read()
                except Exception as error:  # the thread must survive any error, and try again
                    self._report(str(error) if isinstance(error, RcpsOpsError) else repr(error))
                    wait_until(self._must_end, _POLL_INTERVAL)
        finally:
            try:
                self._close()
            finally:
                self._has_ended = True

    def _poll_and_read(self) -> None:
        polled_at = time.monotonic()
        try:
            offsets = self.admin().topic_offsets(self.topic, _POLL_TIMEOUT)
        except BrokerError:
            # One partition without a leader must not hold up the updates on the others.
            if self.reader and self._has_caught_up and not self._must_end():
                self._read(self.reader)
            raise
        if not offsets.ends:
            self._end_reading()
            if not self.served:
                self.current_at = polled_at
            raise BrokerError(f"the topic {self.topic!r} does not exist")
        if self.reader is None or not self.reader.tailer.is_current(self.topic, offsets):
            self._end_reading()
            self.reader = ThresholdTopicReader(self._properties, self.topic, offsets, self.codec())
            expect_connections()
        next_poll = time.monotonic() + _POLL_INTERVAL
        while time.monotonic() < next_poll and not self._must_end():
            self._read(self.reader)
            is_at_end = self.reader.tailer.has_reached(self.topic, offsets.ends)
            if is_at_end and self.current_at < polled_at:
                self._has_caught_up = True
                self._serve(self.reader.take_updates())
                self.current_at = polled_at
                self._report(None)

    def _read(self, reader: ThresholdTopicReader) -> None:
        try:
            count = reader.advance()
        except Exception:
            self._end_reading()  # records in hand were lost, so start again
            raise
        # Records before the end may hold thresholds that have since been replaced.
        if self._has_caught_up:
            self._serve(reader.take_updates())
        time.sleep(LONGEST_PAUSE / 10 if count else LONGEST_PAUSE)

    def _end_reading(self) -> None:
        if self.reader is None or self.is_inherited():
            return
        tailer = self.reader.tailer
        self.reader = None
        self._has_caught_up = False
        tailer.close()

    def _close(self) -> None:
        if not self.is_inherited():
            self._end_reading()
            self._admin = None

    def _serve(self, updates: dict[str, ServedThreshold | None]) -> None:
        changes = {key: update for key, update in updates.items() if update != self.served.get(key)}
        for key, update in changes.items():
            if update is None:
                del self.served[key]
            else:
                self.served[key] = update
        if self._on_change is None or self.is_inherited():
            return
        self._thread_id = _thread.get_ident()
        for key, update in changes.items():
            try:
                self._on_change(key, update)
            except Exception:
                log.exception("on_change failed for %s.", key)

    def _report(self, problem: str | None) -> None:
        if self.is_inherited():
            return
        if problem and not self.problem:
            log.warning("Thresholds are not being updated: %s. Trying again.", problem)
        elif self.problem and not problem:
            log.info("Thresholds are being updated again.")
        self.problem = problem
