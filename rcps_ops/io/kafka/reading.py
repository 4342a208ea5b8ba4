"""Read a topic up to its present end."""

import time
from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin, TopicDeniedError
from rcps_ops.io.kafka.clients import ClientErrorTracker, make_consumer

_PATIENCE = 60.0
_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)


def raise_if_unreadable(record: Message, error: KafkaError) -> None:
    """Raise for the errors of a consumer that no retry will mend."""
    topic = str(record.topic())
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise TopicDeniedError(topic, "read")
    if error.fatal() or error.code() in _UNREADABLE:
        raise BrokerError(
            f"cannot read the topic {topic!r}, partition {record.partition()}: {error.str()}"
        )


def read_to_end(admin: KafkaAdmin, topic: str, last: int | None = None) -> Iterator[Message]:
    """Every message committed before the call, in order within each partition.

    `last` keeps to that many offsets at the end of each partition. A missing topic has no messages.
    """
    topic_offsets, errors = admin.topic_offsets(topic), ClientErrorTracker()
    unfinished = {
        number: end
        for number, end in topic_offsets.ends.items()
        if end > topic_offsets.low_watermarks[number]
    }
    if not unfinished:
        return
    places = [
        TopicPartition(topic, number, max(end - last, topic_offsets.low_watermarks[number]))
        if last
        else TopicPartition(topic, number, OFFSET_BEGINNING)
        for number, end in unfinished.items()
    ]
    consumer = make_consumer(
        admin.properties,
        enable_partition_eof=True,
        auto_offset_reset="earliest",
        fetch_wait_max_ms=20,
        error_cb=errors,
    )
    with closing(consumer):
        consumer.assign(places)
        heard = time.monotonic()
        while unfinished:
            for message in consumer.consume(10_000, 0.05):
                number, error = message.partition() or 0, message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise_if_unreadable(message, error)
                    errors(error)
                elif number in unfinished:
                    left = unfinished[number] - (message.offset() or 0)
                    if error is None and left > 0:
                        yield message
                    # A busy topic may never report its end, and a quiet one may end in a marker.
                    if error is not None or left <= 1:
                        del unfinished[number]
                        consumer.pause([TopicPartition(topic, number)])
                    heard = time.monotonic()
            if time.monotonic() - heard > _PATIENCE:
                raise BrokerError(f"cannot read the topic {topic!r}: {errors.explain()}")
