"""The requests that still lack a label, according to the topics.

Kafka is the only record: a request is answered once its label is on the labels topic. So a
command has no state of its own to lose, and sees what any other has answered.
"""

import json
import logging
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from confluent_kafka import Message

from rcps_ops.annotation.answers import Address, Answers, WrittenLabel
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.annotation.withdrawals import Withdrawals
from rcps_ops.config import Config
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.reading import TopicFollower, read_to_end
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import Label, LabelRequest

log = logging.getLogger(__name__)

Item = tuple[str, str]
"""A model's key and an event's id. A label names its request by these."""

_CONNECT_SECONDS = 30.0
_CHECKED = "checked-"
"""The prefix of the Kafka key of a label that comes from a sheet of errors."""
_REPEAT_SECONDS = 7 * 86_400
"""How long after its deadline a request is still expected to come again."""


def item_of(message: Label | LabelRequest | Address) -> Item:
    return message.key, message.event_id


def is_overdue(request: LabelRequest) -> bool:
    return request.deadline.timestamp() <= time.time()


def describe(request: LabelRequest | Address) -> str:
    return f"event {request.event_id!r} of {request.key!r}"


def as_text(payload: Any) -> str:
    """A payload as a person is shown it.

    >>> print(as_text({"subject": "Hello", "to": ["a", "b"]}))
    subject: Hello
    to: ["a", "b"]
    """
    if isinstance(payload, dict):
        return "\n".join(f"{name}: {_value_text(value)}" for name, value in payload.items())
    return "" if payload is None else _value_text(payload)


def _value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


class OpenRequests:
    """Tracks which requests of the selected models lack a label, and publishes their labels."""

    def __init__(self, config: Config, model_filter: ModelFilter) -> None:
        self._config = config
        self.model_filter = model_filter
        self._admin = KafkaAdmin(config.kafka)
        self._admin.connect(min(config.service.outage_timeout, _CONNECT_SECONDS))
        self._codec = make_codec(config)
        # Labels first, so that no answered request's payload is ever kept.
        topics = [*config.topics.all_labels, *model_filter.topics]
        self._follower = TopicFollower(self._admin, topics, config.service.outage_timeout)
        self.withdrawn = Withdrawals(config, self._admin, self._codec)
        self._unanswered: dict[Item, LabelRequest] = {}
        self._answered: OrderedDict[Item, Answers] = OrderedDict()
        self._pruned_at = time.monotonic()
        self.retention = model_filter.longest_timeout + _REPEAT_SECONDS
        """The number of seconds for which an answer is remembered."""

    def parser(self, model: str) -> LabelParser:
        return self.model_filter.parser(model)

    def unanswered(self) -> list[LabelRequest]:
        """The requests without a label, oldest first.

        Withdrawn and recently overdue ones are included, since their answers are still sent.
        """
        return list(self._unanswered.values())

    def to_ask(self) -> Iterator[LabelRequest]:
        """The open requests, oldest first: those that are neither overdue nor withdrawn."""
        return filter(self._is_wanted, self.unanswered())

    def _is_wanted(self, request: LabelRequest) -> bool:
        return not is_overdue(request) and request not in self.withdrawn

    def is_answered(self, item: Item) -> bool:
        return item in self._answered

    def answers(self, item: Item) -> Answers:
        return self._answered.get(item) or Answers()

    def is_open(self, item: Item) -> bool:
        return item in self._unanswered and self._is_wanted(self._unanswered[item])

    def is_withdrawn(self, item: Item) -> bool:
        return item in self._unanswered and self._unanswered[item] in self.withdrawn

    def catch_up(self) -> None:
        self._take(self._follower.catch_up())
        self.withdrawn.catch_up()

    def refresh(self) -> None:
        self._take(self._follower.poll())
        self.withdrawn.refresh()
        if time.monotonic() - self._pruned_at > 10:
            self._pruned_at = time.monotonic()
            for request in filter(self._is_stale, self.unanswered()):
                del self._unanswered[item_of(request)]
            horizon = time.time() - self.retention
            while self._answered and next(iter(self._answered.values())).heard_at < horizon:
                self._answered.popitem(last=False)

    def _is_stale(self, request: LabelRequest) -> bool:
        return request.deadline.timestamp() + self.model_filter.longest_timeout < time.time()

    def _take(self, records: Iterable[Message]) -> None:
        for message in self._messages(records):
            if isinstance(message, WrittenLabel):
                self._close(message)
                continue
            item = item_of(message)
            if item not in self._answered and not self._is_stale(message):
                known = self._unanswered.get(item, message)
                self._unanswered[item] = max(known, message, key=lambda each: each.deadline)

    def _messages(self, records: Iterable[Message]) -> Iterator[WrittenLabel | LabelRequest]:
        """The selected models' requests, and their labels as `LabelParser.check` gives them."""
        for record in records:
            if record.value() is None:
                continue
            if record.topic() in self._config.topics.all_labels:
                yield from self._usable_labels(record)
                continue
            request = self._codec.read_request(record)
            if isinstance(request, str):
                location = f"{record.topic()}, partition {record.partition()}"
                log.warning("Ignoring offset %s of %s: %s", record.offset(), location, request)
            elif self.model_filter.find(request.model):
                yield request

    def _usable_labels(self, record: Message) -> Iterator[WrittenLabel]:
        written_at = record.timestamp()[1] / 1000
        is_checked = (record.key() or b"").startswith(_CHECKED.encode())
        # The service makes a dead letter of a bad label, and goes on waiting for a good one.
        for label in self._codec.read_labels(record):
            if isinstance(label, str) or not self.model_filter.find(label.model):
                continue
            try:
                parsed = self.parser(label.model).check(label.label)
            except ValueError:
                continue
            yield WrittenLabel(label.model_copy(update={"label": parsed}), written_at, is_checked)

    def history(self) -> Iterator[WrittenLabel | LabelRequest]:
        """Every request that the topics hold, open or not, and then every usable label."""
        for topic in (*self.model_filter.topics, *self._config.topics.all_labels):
            yield from self._messages(read_to_end(self._admin, topic))

    def _close(self, written: WrittenLabel) -> None:
        item = item_of(written.message)
        self._unanswered.pop(item, None)
        self._answered.setdefault(item, Answers()).add(written)

    @cached_property
    def _writer(self) -> Writer:
        self._admin.create_if_missing(self._config.topics.labels)
        return Writer(self._config.kafka, self._config.service.outage_timeout)

    def prepare_to_answer(self) -> None:
        """Connect the producer now, so that a failure comes before any label is paid for."""
        self._writer.check()

    def answer(
        self, answers: Iterable[tuple[LabelRequest | Address, Any]], *, are_checked: bool = False
    ) -> None:
        """Publish parsed labels. Returns once Kafka has acknowledged them all."""
        topic = self._config.topics.labels
        for request, value in answers:
            label = Label(
                model=request.model,
                model_version=request.model_version,
                event_id=request.event_id,
                label=value,
            )
            # With one key, an event's labels stay in order.
            key = _CHECKED + request.request_id if are_checked else request.request_id
            self._writer.send(topic, key, self._codec.write(topic, label))
            self._close(WrittenLabel(label, time.time(), are_checked))
        self._writer.flush()

    def close(self) -> None:
        self._follower.close()
        self.withdrawn.close()
