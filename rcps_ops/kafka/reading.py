"""Read a topic from its start to its present end."""

import time
from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from rcps_ops.errors import BrokerError
from rcps_ops.kafka.clients import Trouble, make_consumer
from rcps_ops.kafka.cluster import Cluster, TopicDeniedError

_PATIENCE = 60.0


def read_to_end(cluster: Cluster, topic: str) -> Iterator[Message]:
    """Every committed message, in order within each partition. A missing topic has none."""
    unfinished = set(cluster.partitions(topic))
    trouble = Trouble()
    # Offsets cannot mark the end: a transaction marker or a compacted record may be last.
    consumer = make_consumer(
        cluster.properties,
        enable_partition_eof=True,
        auto_offset_reset="earliest",
        fetch_wait_max_ms=20,
        error_cb=trouble,
    )
    with closing(consumer):
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unfinished])
        heard = time.monotonic()
        while unfinished:
            for message in consumer.consume(10_000, 0.05):
                if (error := message.error()) is None:
                    yield message
                elif error.code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition() or 0)
                elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    raise TopicDeniedError(topic, "read")
                else:
                    trouble(error)
                    continue
                heard = time.monotonic()
            if time.monotonic() - heard > _PATIENCE:
                raise BrokerError(f"cannot read the topic {topic!r}: {trouble.explain()}")
