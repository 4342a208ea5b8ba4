"""Send scored events without ever holding up a request."""

import logging
import threading
import time
from collections.abc import Mapping
from typing import Any, Literal, Self
from uuid import UUID

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message
from pydantic_core import from_json

from rcps_ops.config.sections import Topics
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, make_producer
from rcps_ops.io.serialization.documents import as_json
from rcps_ops.messages import ScoredEvent
from rcps_ops.serving.connection import check_brokers, codec_for

log = logging.getLogger(__name__)

_PATIENCE = 30.0
_WARNING_INTERVAL = 60.0


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _numbers(values: Any) -> Any:
    if isinstance(values, Mapping):
        return {str(name): float(value) for name, value in values.items()}
    return None if values is None else np.asarray(values, np.float64).ravel().tolist()


def _id(value: Any) -> Any:
    return str(value) if isinstance(value, UUID | np.integer) else value


class EventPublisher:
    """Queues events, which a thread of the Kafka client sends. Any thread may publish.

    An event that Kafka does not take is logged and counted in `lost`, and the next `flush`
    raises. Leaving the `with` block flushes.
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
        self._codec = codec_for(topic, format, registry, _PATIENCE)
        # This registers the schema now, so that no request ever waits for the registry.
        self._codec.write(topic, ScoredEvent(model="-", event_id="-"))
        self._errors = ClientErrorTracker()
        timeout = float(properties.get("message.timeout.ms", 300_000)) / 1000
        self._producer = make_producer(properties, self._errors, timeout)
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
    ) -> None:
        """Queue one event. It raises only for values that make no event, such as NaN."""
        has_quantiles = lower is not None and upper is not None
        if score is None and scores is None and prediction is None and not has_quantiles:
            raise TypeError("an event needs score, scores, prediction, or lower and upper")
        event = ScoredEvent(
            model=model,
            model_version=_id(model_version),
            event_id=_id(event_id),
            score=_number(score),
            scores=_numbers(scores),
            prediction=_number(prediction),
            scale=_number(scale),
            lower=_number(lower),
            upper=_number(upper),
            features=_numbers(features),
            payload=None if payload is None else from_json(as_json(payload)),
        )
        value = self._codec.write(self._topic, event)
        try:
            self._producer.poll(0)
            self._producer.produce(self._topic, value, event.event_id, on_delivery=self._delivered)
        except BufferError:
            self._lose("the queue is full (queue.buffering.max.messages)")
        except KafkaException as failure:
            self._lose(failure.args[0].str())

    @property
    def lost(self) -> int:
        """How many events Kafka has not taken, since the start."""
        return self._lost

    def flush(self, timeout: float = _PATIENCE) -> None:
        """Wait for the queue. Raises `BrokerError` if events remain, or were newly lost."""
        waiting = self._producer.flush(timeout)
        with self._lock:
            lost, self._lost_at_flush = self._lost - self._lost_at_flush, self._lost
        if lost or waiting:
            cause = self._cause if lost else self._errors.explain()
            raise BrokerError(f"{lost + waiting} events did not reach {self._topic!r}: {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def _delivered(self, error: KafkaError | None, _: Message) -> None:
        if error is not None:
            timed_out = error.code() == KafkaError._MSG_TIMED_OUT
            self._lose(f"timed out; {self._errors.explain()}" if timed_out else error.str())

    def _lose(self, cause: str) -> None:
        with self._lock:
            self._lost += 1
            self._cause = cause
            if time.monotonic() < self._next_warning:
                return
            self._next_warning = time.monotonic() + _WARNING_INTERVAL
        log.warning("Losing events for %s (%d so far): %s", self._topic, self._lost, cause)
