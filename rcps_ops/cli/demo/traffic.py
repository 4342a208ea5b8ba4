"""The demo's producer and its simulated annotator."""

import heapq
from collections import Counter

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from rcps_ops.cli.demo.models import DemoModel
from rcps_ops.config import Config
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import make_consumer
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.messages import Label, LabelRequest, ScoredEvent

_MEAN_DELAY_TICKS = 7


class Traffic:
    """Sends events, and answers label requests. Its clock is the caller's count of ticks."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        self._topics = config.topics
        self._rng = rng
        self._writer = Writer(config.kafka)
        self._requests = make_consumer(config.kafka)
        partitions = KafkaAdmin(config.kafka).partitions(config.topics.requests)
        self._requests.assign(
            [TopicPartition(config.topics.requests, each, OFFSET_BEGINNING) for each in partitions]
        )
        self._answers: list[tuple[float, str, str, int]] = []
        self._last_requested = 0
        self.events: Counter[str] = Counter()
        self.labels: Counter[str] = Counter()

    @property
    def lag(self) -> int:
        """About how many events of each model the service has yet to read."""
        return max(self.events.values(), default=0) - self._last_requested

    def produce(self, model: DemoModel, count: int, served_threshold: float) -> None:
        field = "score" if model.scores.ndim == 1 else "scores"
        for row in self._rng.integers(len(model.labels), size=count):
            event_id = str(self.events[model.name])
            self.events[model.name] += 1
            event = ScoredEvent(
                model=model.name,
                event_id=event_id,
                # The service only hands the payload on, so the annotator alone sees the truth.
                payload=int(model.labels[row]),
                served_threshold=served_threshold,
                **{field: model.scores[row].tolist()},
            )
            value = event.model_dump_json(exclude_none=True).encode()
            self._writer.send(self._topics.events[0], event_id, value)

    def annotate(self, tick: int) -> None:
        """Answer each request after a random delay, and so out of order."""
        for record in self._requests.consume(10_000, 0):
            if record.error() is None:
                request = LabelRequest.model_validate_json(record.value() or b"")
                self._last_requested = max(self._last_requested, int(request.event_id))
                due = tick + self._rng.exponential(_MEAN_DELAY_TICKS)
                heapq.heappush(
                    self._answers, (due, request.model, request.event_id, request.payload)
                )
        while self._answers and self._answers[0][0] <= tick:
            _, model, event_id, truth = heapq.heappop(self._answers)
            label = Label(model=model, event_id=event_id, label=truth)
            self._writer.send(self._topics.labels, event_id, label.model_dump_json().encode())
            self.labels[model] += 1
        self._writer.check()

    def close(self) -> None:
        self._writer.flush()
        self._requests.close()
