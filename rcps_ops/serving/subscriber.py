"""Keep every model's threshold in memory."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from rcps_ops.config.sections import Topics
from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import Properties
from rcps_ops.messages import model_key
from rcps_ops.serving.connection import check_brokers, codec_for
from rcps_ops.serving.reading import ThresholdTopicReader
from rcps_ops.serving.threshold import ServedThreshold

log = logging.getLogger(__name__)

_LOOK_INTERVAL = 2.0
_LOOK_TIMEOUT = 3.0


class ThresholdSubscriber:
    """Reads the thresholds topic to its end, then follows it from a thread.

    Entering waits up to `ready_timeout` seconds for that end, or raises `BrokerError`. With 0 it
    does not wait. `on_change(key, update)` is called from the thread, with None for a removed key.
    `registry` holds the settings of Schema Registry, if the topic is written through one.
    """

    def __init__(
        self,
        properties: Properties,
        topic: str = Topics().thresholds,
        *,
        on_change: Callable[[str, ServedThreshold | None], object] | None = None,
        ready_timeout: float = 30.0,
        registry: Properties | None = None,
    ) -> None:
        check_brokers(properties)
        self._properties, self._topic = dict(properties), topic
        self._on_change, self._ready_timeout = on_change, ready_timeout
        # Any registry format reads them all. An outage is waited out by reading again.
        self._codec = codec_for(topic, "avro" if registry else "json", registry, outage_timeout=0)
        self._served: dict[str, ServedThreshold] = {}
        self._ready, self._stopped = threading.Event(), threading.Event()
        self._thread: threading.Thread | None = None
        self._reader: ThresholdTopicReader | None = None
        self._has_caught_up = False
        self._current_at = -math.inf
        self._problem: str | None = None

    def get(self, model: str, version: str | int | None = None) -> ServedThreshold | None:
        """The latest update for exactly this model and version. It never waits."""
        if self._thread is None:
            raise RcpsOpsError("the subscriber has not started: use it in a `with` block")
        return self._served.get(model_key(model, version))

    def wait_until_ready(self, timeout: float | None = None) -> bool:
        """Whether the topic has been read to its end once. Until then `get` gives None."""
        return self._ready.wait(timeout)

    @property
    def staleness(self) -> float:
        """Seconds since the subscriber last had all that was published. Infinite until ready."""
        return time.monotonic() - self._current_at

    @property
    def skipped(self) -> int:
        """How many messages on the topic could not be used. The log has the reasons."""
        reader = self._reader
        return reader.skipped if reader else 0

    def __enter__(self) -> Self:
        if self._thread is not None:
            raise RcpsOpsError("a subscriber starts only once: make a new one")
        deadline = time.monotonic() + self._ready_timeout
        admin = KafkaAdmin(self._properties)
        if self._ready_timeout:
            admin.connect(self._ready_timeout)
        self._thread = threading.Thread(
            target=self._follow, args=(admin,), name="rcps-ops-thresholds", daemon=True
        )
        self._thread.start()
        try:
            if self._ready_timeout and not self._ready.wait(deadline - time.monotonic()):
                raise BrokerError(
                    f"did not reach the end of {self._topic!r} within {self._ready_timeout:g} s "
                    f"(ready_timeout): {self._problem or 'it is still being read'}"
                )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        if self._thread not in (None, threading.current_thread()):
            self._thread.join()

    def _follow(self, admin: KafkaAdmin) -> None:
        while not self._stopped.is_set():
            try:
                self._look_and_read(admin)
            except Exception as error:  # whatever happens, the next look may go better
                self._report(str(error) if isinstance(error, RcpsOpsError) else repr(error))
                self._stopped.wait(_LOOK_INTERVAL)
        self._end_reading()

    def _look_and_read(self, admin: KafkaAdmin) -> None:
        looked_at = time.monotonic()
        try:
            topic_offsets = admin.topic_offsets(self._topic, _LOOK_TIMEOUT)
        except BrokerError:
            # One partition without a leader must not hold up the news on the others.
            if self._reader and self._has_caught_up:
                self._read(self._reader, wait=0)
            raise
        if not topic_offsets.ends:
            self._end_reading()
            if not self._served:
                self._mark_current(looked_at)
            raise BrokerError(f"the topic {self._topic!r} does not exist")
        if self._reader is None or not self._reader.fits(topic_offsets):
            self._end_reading()
            self._reader = ThresholdTopicReader(
                self._properties, self._topic, topic_offsets, self._codec
            )
        next_look = time.monotonic() + _LOOK_INTERVAL
        while time.monotonic() < next_look and not self._stopped.is_set():
            self._read(self._reader, wait=0.1)
            if self._current_at < looked_at and self._reader.has_reached(topic_offsets.ends):
                self._has_caught_up = True
                self._serve(self._reader.take_updates())
                self._mark_current(looked_at)
                self._report(None)

    def _read(self, reader: ThresholdTopicReader, wait: float) -> None:
        try:
            reader.advance(wait)
        except Exception:
            self._end_reading()  # records in hand were lost, so start again
            raise
        # On the way to the end lie thresholds that have since been withdrawn.
        if self._has_caught_up:
            self._serve(reader.take_updates())

    def _end_reading(self) -> None:
        reader, self._reader, self._has_caught_up = self._reader, None, False
        if reader:
            reader.close()

    def _mark_current(self, as_of: float) -> None:
        self._current_at = as_of
        self._ready.set()

    def _serve(self, updates: dict[str, ServedThreshold | None]) -> None:
        changes = {
            key: update for key, update in updates.items() if update != self._served.get(key)
        }
        for key, update in changes.items():
            if update is None:
                del self._served[key]
            else:
                self._served[key] = update
        if self._on_change:
            for key, update in changes.items():
                try:
                    self._on_change(key, update)
                except Exception:
                    log.exception("on_change failed for %s.", key)

    def _report(self, problem: str | None) -> None:
        if problem and not self._problem:
            log.warning("Thresholds are not being updated: %s. Trying again.", problem)
        elif self._problem and not problem:
            log.info("Thresholds are being updated again.")
        self._problem = problem
