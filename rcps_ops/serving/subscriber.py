"""Keep every model's threshold in memory."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from rcps_ops._util.containers import as_plain
from rcps_ops.config.sections import Topics
from rcps_ops.errors import ArgumentTypeError, BrokerError, RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import Properties
from rcps_ops.messages import model_key, qualified_model
from rcps_ops.serving import three_way
from rcps_ops.serving.connection import check_brokers, codec_for
from rcps_ops.serving.reading import ThresholdTopicReader
from rcps_ops.serving.threshold import ServedThreshold

log = logging.getLogger(__name__)

_POLL_INTERVAL = 2.0
_POLL_TIMEOUT = 3.0


def _segment_name(segment: Any) -> str:
    plain = as_plain(segment)
    if isinstance(plain, str) or type(plain) is int:
        # Formatting a string enumeration would give its member's name, not its value.
        return str.__str__(plain) if isinstance(plain, str) else str(plain)
    raise ArgumentTypeError(f"a segment is text or a whole number, not {type(plain).__name__}")


class ThresholdSubscriber:
    """Holds the latest threshold of every model in memory, for the process that serves them.

    Entering the `with` block reads the thresholds topic to its end. A thread then follows the
    topic, so `get` and `decide` never wait. In an outage the last thresholds stay in use.

    Args:
        properties: librdkafka properties, with at least `bootstrap.servers`.
        topic: The thresholds topic.
        on_change: Called from the thread as `on_change(key, update)`, for each key at the start
            and then for each change. The update is None for a removed key. Named and segment
            thresholds are included, under keys of their own.
        ready_timeout: Seconds for which entering waits for the topic's end. With 0 it does not
            wait.
        registry: Schema Registry settings, if the topic is written through one.

    Raises:
        ConfigError: A property is missing or wrong.
        BrokerError: On entering, if the end was not reached within `ready_timeout`.

    Example:
        >>> kafka = {"bootstrap.servers": "localhost:9092"}
        >>> with ThresholdSubscriber(kafka) as thresholds:  # doctest: +SKIP
        ...     update = thresholds.get("toxicity")
        ...     flagged = True if update is None else update.apply(0.83)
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

    def get(
        self,
        model: str,
        version: str | int | None = None,
        *,
        segment: str | int | None = None,
        name: str | None = None,
    ) -> ServedThreshold | None:
        """The latest update for exactly this model, version, segment and name.

        Nothing falls back. In particular a segment with no threshold yet gives None, because the
        overall threshold guarantees nothing for a single segment.

        Args:
            model: The model's name.
            version: Its version, if its events carry one.
            segment: A segment, or None for the threshold that covers all events.
            name: One of the model's named thresholds, or None for the model's own.

        Returns:
            The update, or None if none has been published.

        Raises:
            RcpsOpsError: The subscriber has not been entered.
            ArgumentTypeError: The segment is neither text nor a whole number.
        """
        if self._thread is None:
            raise RcpsOpsError("the subscriber has not started: use it in a `with` block")
        if segment is not None or name is not None:
            segment = None if segment is None else _segment_name(segment)
            if "" in (segment, name):  # these would give the key of a wider threshold
                return None
            model = qualified_model(model, name, segment)
        return self._served.get(model_key(model, version))

    def decide(
        self,
        model: str,
        score: Any,
        version: str | int | None = None,
        *,
        segment: str | int | None = None,
        approve: str = "approve",
        block: str = "block",
    ) -> Any:
        """Approve, review or block, by two of the model's named thresholds.

        An item is blocked if the block threshold flags it. Otherwise it is approved if the approve
        threshold does not flag it, and all others go to review. So blocking wins where the two
        cross, and a threshold that has not been published sends its share to review.

        Args:
            model: The model's name.
            score: One binary score, or a batch of them.
            version: The model's version, if its events carry one.
            segment: A segment, or None for the thresholds that cover all events.
            approve: The name of the threshold whose risk is about the items let through.
            block: The name of the threshold whose risk is about the items flagged.

        Returns:
            "approve", "review" or "block", or for a batch a numpy array of those.

        Raises:
            ConfigError: A threshold's rule does not fit its role, as when the names are swapped.
            InputError: A score is one that calibration would refuse, such as NaN.
        """
        return three_way.decide(
            self.get(model, version, segment=segment, name=approve),
            self.get(model, version, segment=segment, name=block),
            score,
        )

    def wait_until_ready(self, timeout: float | None = None) -> bool:
        """Wait until the topic has been read to its end once. Until then `get` gives None.

        Args:
            timeout: The longest wait in seconds, or None for no limit.

        Returns:
            Whether the end has been reached.
        """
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
                self._poll_and_read(admin)
            except Exception as error:  # the thread must survive any error, and try again
                self._report(str(error) if isinstance(error, RcpsOpsError) else repr(error))
                self._stopped.wait(_POLL_INTERVAL)
        self._end_reading()

    def _poll_and_read(self, admin: KafkaAdmin) -> None:
        polled_at = time.monotonic()
        try:
            offsets = admin.topic_offsets(self._topic, _POLL_TIMEOUT)
        except BrokerError:
            # One partition without a leader must not hold up the updates on the others.
            if self._reader and self._has_caught_up:
                self._read(self._reader, timeout=0)
            raise
        if not offsets.ends:
            self._end_reading()
            if not self._served:
                self._mark_current(polled_at)
            raise BrokerError(f"the topic {self._topic!r} does not exist")
        if self._reader is None or not self._reader.tailer.is_current(self._topic, offsets):
            self._end_reading()
            self._reader = ThresholdTopicReader(self._properties, self._topic, offsets, self._codec)
        next_poll = time.monotonic() + _POLL_INTERVAL
        while time.monotonic() < next_poll and not self._stopped.is_set():
            self._read(self._reader, timeout=0.1)
            if self._current_at < polled_at and self._reader.tailer.has_reached(
                self._topic, offsets.ends
            ):
                self._has_caught_up = True
                self._serve(self._reader.take_updates())
                self._mark_current(polled_at)
                self._report(None)

    def _read(self, reader: ThresholdTopicReader, timeout: float) -> None:
        try:
            reader.advance(timeout)
        except Exception:
            self._end_reading()  # records in hand were lost, so start again
            raise
        # Records before the end may hold thresholds that have since been replaced.
        if self._has_caught_up:
            self._serve(reader.take_updates())

    def _end_reading(self) -> None:
        reader, self._reader, self._has_caught_up = self._reader, None, False
        if reader:
            reader.tailer.close()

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
