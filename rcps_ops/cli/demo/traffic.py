"""The demo's producer and its simulated annotator."""

import heapq
import time
from collections import Counter

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from rcps_ops.cli.demo.models import DemoModel
from rcps_ops.config import Config
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.clients import make_consumer
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.messages import Label, LabelRequest, ScoredEvent

_MEAN_DELAY_SECONDS = 0.7


class Traffic:
    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        self._topics, self._rng = config.topics, rng
        self._writer = Writer(config.kafka)
        self._requests = make_consumer(config.kafka)
        partitions = KafkaAdmin(config.kafka).partitions(config.topics.requests)
        self._requests.assign(
            [TopicPartition(config.topics.requests, each, OFFSET_BEGINNING) for each in partitions]
        )
        self._truth: dict[tuple[str, str], int] = {}
        self._answers: list[tuple[float, str, str]] = []
        self.events: Counter[str] = Counter()
        self.labels: Counter[str] = Counter()

    def produce(self, model: DemoModel, count: int) -> None:
        field = "score" if model.scores.ndim == 1 else "scores"
        for row in self._rng.integers(len(model.labels), size=count):
            event_id = str(self.events[model.name])
            self.events[model.name] += 1
            self._truth[model.name, event_id] = int(model.labels[row])
            event = ScoredEvent(
                model=model.name, event_id=event_id, **{field: model.scores[row].tolist()}
            )
            value = event.model_dump_json(exclude_none=True).encode()
            self._writer.send(self._topics.events[0], event_id, value)

    def annotate(self) -> None:
        """Answer each request after a random delay, and so out of order."""
        now = time.monotonic()
        for record in self._requests.consume(10_000, 0):
            if record.error() is None:
                request = LabelRequest.model_validate_json(record.value() or b"")
                due = now + self._rng.exponential(_MEAN_DELAY_SECONDS)
                heapq.heappush(self._answers, (due, request.model, request.event_id))
        while self._answers and self._answers[0][0] <= now:
            _, model, event_id = heapq.heappop(self._answers)
            label = Label(model=model, event_id=event_id, label=self._truth[model, event_id])
            self._writer.send(self._topics.labels, event_id, label.model_dump_json().encode())
            self.labels[model] += 1
        self._writer.check()

    def close(self) -> None:
        self._writer.flush()
        self._requests.close()
