"""Send scored events without ever holding up a request."""

import os
from collections.abc import Mapping
from multiprocessing.util import Finalize
from typing import Any, Literal, Self
from uuid import UUID

from rcps_ops._util.containers import as_plain
from rcps_ops.config.sections import Topics
from rcps_ops.io.kafka.clients import Properties, check_brokers
from rcps_ops.io.serialization import codec_for
from rcps_ops.messages import ScoredEvent
from rcps_ops.serving.events import make_event
from rcps_ops.serving.sender import EventSender

_TIMEOUT = 30.0
_EXIT_SECONDS = 10.0  # well within the 30 s after which gunicorn kills a worker


class EventPublisher:
    """Sends a model's scores to the service, without making the caller wait.

    Any thread may publish. An event that Kafka does not take is logged and counted in `lost`, and
    the next `flush` raises. Leaving the `with` block flushes. The publisher recovers by itself
    once the cause, such as a missing right, has gone.

    A forked child sends and counts only its own events, and flushes them when it exits normally.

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
        self._properties = dict(properties)
        self._senders = {os.getpid(): EventSender(self._properties, topic)}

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
        weight: Any = None,
        reviewed: Any = None,
    ) -> None:
        """Queue one event. Values may be Python's own, or numpy, pandas, polars or torch values.

        Args:
            model: The model's name.
            event_id: Names the item within the model.
            model_version: Each version is calibrated on its own.
            score: A binary model's score for the positive class.
            scores: One score for each class or pixel, or scores by class name, also as a list of
                `{"label": ..., "score": ...}`. A class whose score is None is left out.
            prediction: A regression model's point prediction.
            scale: The size of error to expect of `prediction`.
            lower: A low quantile. With `upper`, it replaces `prediction` and `scale`.
            upper: A high quantile.
            features: Input for a learned predictor.
            payload: What the annotator is shown.
            segment: The group that the item belongs to, such as its country.
            served_threshold: The threshold with which the item was decided. For named thresholds,
                give a mapping from name to threshold.
            weight: What the item counts for, such as dollars or views. A model with `max_weight`
                needs it.
            reviewed: True if your team will label the item without a request.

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
            weight=weight,
            reviewed=reviewed,
            **{"served_thresholds" if isinstance(served, Mapping) else "served_threshold": served},
        )
        self._own_sender().send(event.event_id, self._codec.write(self._topic, event))

    @property
    def lost(self) -> int:
        """How many events Kafka has not taken, since the start of this process."""
        sender = self._senders.get(os.getpid())
        return sender.lost if sender else 0

    def flush(self, timeout: float = _TIMEOUT) -> None:
        """Wait until Kafka has acknowledged every queued event.

        Args:
            timeout: The longest wait, in seconds.

        Raises:
            BrokerError: Events remain queued, or some were lost since the last flush.
        """
        sender = self._senders.get(os.getpid())
        if sender:
            sender.flush(None if timeout < 0 else timeout)  # as librdkafka reads a negative one

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

    def _own_sender(self) -> EventSender:
        pid = os.getpid()
        if pid not in self._senders:
            # Of threads that come here together, all get the same sender.
            sender = self._senders.setdefault(pid, EventSender(self._properties, self._topic))
            # A child seldom leaves the `with` block. Unlike `atexit`, this also runs in a child of
            # `multiprocessing`.
            Finalize(None, sender.flush_or_warn, args=(_EXIT_SECONDS,), exitpriority=0)
        return self._senders[pid]
