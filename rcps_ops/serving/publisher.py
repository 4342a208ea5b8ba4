"""Send scored events without ever holding up a request."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self
from uuid import UUID

from confluent_kafka import KafkaError, KafkaException, Message

from rcps_ops._util.containers import as_plain
from rcps_ops.config.sections import Topics
from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_producer
from rcps_ops.messages import ScoredEvent
from rcps_ops.serving.connection import check_brokers, codec_for
from rcps_ops.serving.events import make_event

log = logging.getLogger(__name__)

_TIMEOUT = 30.0
_WARNING_INTERVAL = 60.0
_REPLACEMENT_INTERVAL = 1.0
# After these, a producer refuses every event: for good, or until it next refreshes its metadata.
_NEEDS_NEW_PRODUCER = (
    KafkaError._FATAL,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)


class EventPublisher:
    """Sends a model's scores to the service, without making the caller wait.

    Any thread may publish. An event that Kafka does not take is logged and counted in `lost`, and
    the next `flush` raises. Leaving the `with` block flushes. The publisher recovers by itself
    once the cause, such as a missing right, has gone.

    Args:
        properties: librdkafka properties, with at least `bootstrap.servers`.
        topic: The events topic.
        format: How events are encoded.
        registry: Schema Registry settings, which "avro" and "json-schema" need.

    Raises:
        ConfigError: A property or the format is missing or wrong.
        BrokerError: The schema cannot be registered.

    Example:
        >>> kafka = {"bootstrap.servers": "localhost:9092"}
        >>> with EventPublisher(kafka) as events:  # doctest: +SKIP
        ...     events.publish("toxicity", "comment-17", score=0.83, segment="de")
    """

    def __init__(
        self,
        properties: Properties,
        topic: str = Topics().events[0],
        *,
        format: Literal["json", "avro", "json-schema"] = "json",
        registry: Properties | None = None,
    ) -> None:
        check_brokers(properties)
        self._topic = topic
        self._codec = codec_for(topic, format, registry, _TIMEOUT)
        # This registers the schema now, so that no request ever waits for the registry.
        self._codec.write(topic, ScoredEvent(model="-", event_id="-"))
        self._errors = ClientErrorTracker()
        self._properties = dict(properties)
        self._producer = make_producer(properties, self._errors)
        self._is_broken, self._next_replacement = False, 0.0
        self._fatal_error: KafkaError | None = None
        self._replacing = threading.Lock()
        self._lock = threading.Lock()
        self._lost = self._lost_at_flush = 0
        self._cause, self._next_warning = "", 0.0

    def publish(
        self,
        model: str,
        event_id: str | int | UUID,
        *,
        model_version: str | int | None = None,
        score: Any = None,
        scores: Any = None,
        prediction: Any = None,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        features: Any = None,
        payload: Any = None,
        segment: str | int | None = None,
        served_threshold: Any = None,
    ) -> None:
        """Queue one event. Values may be Python's own, or numpy, pandas, polars or torch values.

        Args:
            model: The model's name.
            event_id: Names the item within the model.
            model_version: Each version is calibrated on its own.
            score: A binary model's score for the positive class.
            scores: One score for each class or pixel, or scores by class name.
            prediction: A regression model's point prediction.
            scale: The size of error to expect of `prediction`.
            lower: A low quantile. With `upper`, it replaces `prediction` and `scale`.
            upper: A high quantile.
            features: Input for a learned predictor.
            payload: What the annotator is shown.
            segment: The group that the item belongs to, such as its country.
            served_threshold: The threshold with which the item was decided, for tracking. For
                named thresholds, give a mapping from name to threshold.

        Raises:
            ArgumentTypeError: There is no score, or a value is of the wrong kind.
            InputError: A value makes no event, such as a NaN score.
        """
        served = as_plain(served_threshold)
        event = make_event(
            model=model,
            event_id=event_id,
            model_version=model_version,
            score=score,
            scores=scores,
            prediction=prediction,
            scale=scale,
            lower=lower,
            upper=upper,
            features=features,
            payload=payload,
            segment=segment,
            **{"served_thresholds" if isinstance(served, Mapping) else "served_threshold": served},
        )
        value = self._codec.write(self._topic, event)
        self._serve_callbacks(self._producer.poll, 0)
        if self._is_broken:
            self._replace_producer()
        try:
            self._producer.produce(self._topic, value, event.event_id, on_delivery=self._delivered)
        except BufferError:
            self._lose("the queue is full (queue.buffering.max.messages)")
        except KafkaException as failure:
            self._on_error(failure.args[0])

    @property
    def lost(self) -> int:
        """How many events Kafka has not taken, since the start."""
        return self._lost

    def flush(self, timeout: float = _TIMEOUT) -> None:
        """Wait until Kafka has acknowledged every queued event.

        Args:
            timeout: The longest wait, in seconds.

        Raises:
            BrokerError: Events remain queued, or some were lost since the last flush.
        """
        producer = self._producer
        self._serve_callbacks(producer.flush, timeout)
        waiting = len(producer)
        with self._lock:
            lost, self._lost_at_flush = self._lost - self._lost_at_flush, self._lost
        if lost or waiting:
            cause = self._cause if lost else self._errors.explain()
            raise BrokerError(f"{lost + waiting} events did not reach {self._topic!r}: {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def _serve_callbacks(self, call: Callable[[float], int], timeout: float) -> None:
        """Call `poll` or `flush`. A fatal error interrupts them, with delivery reports to come."""
        while True:
            try:
                call(timeout)
                return
            except KafkaException as failure:
                self._is_broken, self._fatal_error = True, failure.args[0]
                timeout = min(timeout, _REPLACEMENT_INTERVAL)

    def _replace_producer(self) -> None:
        if time.monotonic() < self._next_replacement or not self._replacing.acquire(blocking=False):
            return
        started = time.monotonic()
        try:
            old, self._producer = self._producer, make_producer(self._properties, self._errors)
            old.purge(blocking=False)
            self._serve_callbacks(old.flush, 0.1)  # counts what it held as lost
            self._is_broken, self._fatal_error = False, None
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
            self._lost += 1
            self._cause = cause
            if time.monotonic() < self._next_warning:
                return
            self._next_warning = time.monotonic() + _WARNING_INTERVAL
        log.warning("Losing events for %s (%d so far): %s", self._topic, self._lost, cause)
