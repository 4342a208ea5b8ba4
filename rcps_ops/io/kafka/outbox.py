"""Write the service's outputs from a thread, so that the dataflow waits for no transaction."""

import math
import threading
import time
from collections.abc import Callable, Iterable

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.writing import STOP_GRACE_SECONDS, STOPPED_IN_OUTAGE, Record, Writer

_HEARTBEAT_SECONDS = 1.0
# A transaction that begins before the last one's markers are written costs a 20 ms retry.
_PAUSE_SECONDS = 0.005
_MOST_QUEUED_BYTES = 16 * 2**20


class Outbox:
    """A queue in front of a `Writer`. Each batch holds whatever came during the last one.

    The first failure ends the thread, and goes to the `poller`. Every later call raises it. So does
    a failure that the poller has found, as a write to a deleted topic can wait for minutes.
    """

    def __init__(
        self,
        writer: Writer,
        stopping: threading.Event,
        poller: MetadataPoller,
        outage_timeout: float,
    ) -> None:
        self._writer = writer
        self._next_writer = writer
        self._stopping = stopping
        self._poller = poller
        self._outage_timeout = outage_timeout
        self._heartbeat_began = math.inf
        self._changed = threading.Condition()
        self._queued: list[Record] = []
        self._queued_bytes = 0
        self._unwritten = 0
        self._is_closed = False
        self._thread = threading.Thread(target=self._run, name="kafka-outbox", daemon=True)
        self._thread.start()

    def put(self, records: Iterable[Record]) -> None:
        """Queue records in order. It waits while the queue is full."""
        with self._changed:
            self._wait_until(lambda: self._queued_bytes < _MOST_QUEUED_BYTES)
            for record in records:
                self._queued.append(record)
                self._queued_bytes += len(record.value or b"")
                self._unwritten += 1
            self._changed.notify_all()

    def flush(self) -> None:
        """Return only once every record is visible to readers of committed records."""
        with self._changed:
            self._wait_until(lambda: not self._unwritten)

    def replace_writer(self, writer: Writer) -> None:
        """Use this writer from the next batch on."""
        self._next_writer = writer

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join(_HEARTBEAT_SECONDS)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        started = time.monotonic()
        self._poller.check()
        while not condition():
            self._changed.wait(0.1)
            self._poller.check()
            silence = time.monotonic() - max(started, self._writer.acknowledged_at)
            if self._stopping.is_set() and silence > STOP_GRACE_SECONDS:
                raise BrokerError(STOPPED_IN_OUTAGE)
            # A coordinator that goes away in the middle of a heartbeat blocks it without limit.
            if time.monotonic() - max(started, self._heartbeat_began) > self._outage_timeout:
                raise BrokerError(
                    f"gave up after {self._outage_timeout:g} s (service.outage_timeout): nothing "
                    "can be written, since the coordinator of the consumer group or of the "
                    "transactions does not answer"
                )

    def _run(self) -> None:
        try:
            while not self._is_closed:
                self._write_next_batch()
        except Exception as error:  # whatever ends this thread must end the service too
            self._poller.fail(error)

    def _write_next_batch(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._queued or self._is_closed, _HEARTBEAT_SECONDS)
            batch = self._queued
            self._queued = []
            self._queued_bytes = 0
            self._changed.notify_all()
        writer = self._next_writer
        if writer is not self._writer:
            writer.continue_from(self._writer)
            self._writer = writer
        if batch:
            self._writer.write(batch)
            with self._changed:
                self._unwritten -= len(batch)
                self._changed.notify_all()
            time.sleep(_PAUSE_SECONDS)
        elif not self._stopping.is_set():
            self._heartbeat_began = time.monotonic()
            self._writer.heartbeat()
            self._heartbeat_began = math.inf
