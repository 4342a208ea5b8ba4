"""The producer behind a publisher, which counts what it loses and recovers by itself."""

import logging
import threading
import time
from collections.abc import Callable

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_producer
from rcps_ops.io.kafka.waiting import wait_until
from rcps_ops.serving.forks import ClientOwner, expect_connections

# Users set levels and handlers by the public module's name.
log = logging.getLogger("rcps_ops.serving.publisher")

_FLUSH_SLICE = 0.002  # under gevent, requests wait for as long as one call blocks
_WARNING_INTERVAL = 60.0
_REPLACEMENT_INTERVAL = 1.0
# After these, a producer refuses every event: for good, or until it next refreshes its metadata.
_NEEDS_NEW_PRODUCER = (
    KafkaError._FATAL,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)


class EventSender(ClientOwner):
    """Sends the encoded events of one process."""

    def __init__(self, properties: Properties, topic: str) -> None:
        super().__init__()
        self._properties = properties
        self._topic = topic
        self._errors = ClientErrorTracker()
        self._producer = make_producer(properties, self._errors)
        expect_connections()
        self._has_sent = False
        self._is_broken = False
        self._next_replacement = 0.0
        self._fatal_error: KafkaError | None = None
        self._replacing = threading.Lock()
        self._lock = threading.Lock()
        self.lost = 0
        self._lost_at_flush = 0
        self._cause = ""
        self._next_warning = 0.0

    def send(self, key: str, value: bytes) -> None:
        if not self._has_sent:  # The first event makes the producer connect to a leader.
            self._has_sent = True
            expect_connections()
        self._serve_callbacks(self._producer.poll, 0)
        if self._is_broken:
            self._replace_producer()
        try:
            self._producer.produce(self._topic, value, key, on_delivery=self._delivered)
        except BufferError:
            self._lose("the queue is full (queue.buffering.max.messages)")
        except KafkaException as failure:
            self._on_error(failure.args[0])

    def flush(self, timeout: float | None) -> None:
        producer = self._producer
        self._drain(producer, timeout)
        waiting = len(producer)
        with self._lock:
            lost = self.lost - self._lost_at_flush
            self._lost_at_flush = self.lost
        if lost or waiting:
            cause = self._cause if lost else self._errors.explain()
            raise BrokerError(f"{lost + waiting} events did not reach {self._topic!r}: {cause}")

    def flush_or_warn(self, timeout: float) -> None:
        try:
            self.flush(timeout)
        except BrokerError as error:
            log.warning("This process is ending, and %s", error)

    def _drain(self, producer: Producer, timeout: float | None) -> None:
        def is_empty() -> bool:
            if self.is_inherited():  # a waiting greenlet was copied into a forked child
                return True
            self._serve_callbacks(producer.flush, _FLUSH_SLICE)
            return not len(producer)

        wait_until(is_empty, timeout)

    def _serve_callbacks(self, call: Callable[[float], int], timeout: float) -> None:
        """Call `poll` or `flush`. A fatal error interrupts them, with delivery reports to come."""
        while True:
            try:
                call(timeout)
                return
            except KafkaException as failure:
                self._is_broken = True
                self._fatal_error = failure.args[0]

    def _replace_producer(self) -> None:
        if time.monotonic() < self._next_replacement or not self._replacing.acquire(blocking=False):
            return
        started = time.monotonic()
        try:
            old = self._producer
            self._producer = make_producer(self._properties, self._errors)
            expect_connections()
            old.purge(blocking=False)
            self._drain(old, 0.1)  # counts what it held as lost
            self._is_broken = False
            self._fatal_error = None
        except RcpsOpsError as error:  # such as a token provider that fails for now
            log.warning("Cannot replace the producer for %s: %s", self._topic, error)
        finally:
            # A client with a token provider takes a second to build, and the caller waits for it.
            now = time.monotonic()
            self._next_replacement = now + max(_REPLACEMENT_INTERVAL, 10 * (now - started))
            self._replacing.release()

    def _delivered(self, error: KafkaError | None, _: Message) -> None:
        if error is not None:
            self._on_error(error)

    def _on_error(self, error: KafkaError) -> None:
        if error.code() in _NEEDS_NEW_PRODUCER:
            self._is_broken = True
        if error.code() == KafkaError._MSG_TIMED_OUT:
            self._lose(f"timed out; {self._errors.explain()}")
        else:
            self._lose((self._fatal_error or error).str())

    def _lose(self, cause: str) -> None:
        with self._lock:
            self.lost += 1
            self._cause = cause
            if time.monotonic() < self._next_warning:
                return
            self._next_warning = time.monotonic() + _WARNING_INTERVAL
        log.warning("Losing events for %s (%d so far): %s", self._topic, self.lost, cause)
