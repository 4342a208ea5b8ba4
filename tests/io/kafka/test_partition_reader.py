"""The reader under the dataflow's sources, stopped and resumed at many offsets."""

import copy
import json
import random
import time
from contextlib import closing

from rcps_ops.config import Config
from rcps_ops.io.kafka.admin import KafkaAdmin, TopicOffsets
from rcps_ops.io.kafka.metadata_poller import MetadataSnapshot
from rcps_ops.io.kafka.partition_reader import PartitionReader
from tests.io.kafka.streams import ASKS_FOR_ALL, CODECS, Transactions
from tests.support.waiting import wait_until


def follower_of(kafka, state, **service):
    settings = {"kafka": kafka.properties, "models": {"spam": ASKS_FOR_ALL}, "service": service}
    return PartitionReader(Config(**settings), [kafka.topics["events"]], lambda _: True, state)


def values(records):
    return [json.loads(record.value())["n"] for record in records]


def test_a_stop_anywhere_among_transactions_loses_and_repeats_nothing(real_kafka):
    topic, rng = real_kafka.topics["events"], random.Random(0)
    real_kafka.create(topic, 2)
    producers = [Transactions(real_kafka, codec) for codec in CODECS]
    written, numbers = [], iter(range(10**6))
    for _ in range(4):
        held = {producer: [] for producer in producers}
        for producer in rng.sample(producers * 2, 2 * len(producers)):
            batch = [next(numbers) for _ in range(rng.randint(1, 6))]
            # Records that do not shrink are sent uncompressed.
            records = [{"n": number, "padding": "x" * 500} for number in batch]
            records.insert(rng.randint(0, len(batch)), None)
            producer.write(topic, records, partition=rng.randrange(2))
            held[producer] += batch
        for producer in rng.sample(producers, len(producers)):
            if rng.random() < 0.6:
                producer.commit()
                written += held[producer]
            else:
                producer.abort()
    admin = KafkaAdmin(real_kafka.properties)
    wait_until(
        lambda: (now := admin.topic_offsets(topic)).ends == now.high_watermarks, "the last markers"
    )
    metadata = MetadataSnapshot(time.time(), {topic: admin.topic_offsets(topic)})

    read, state, stops, is_done = [], {}, 0, False
    while not is_done:
        with closing(follower_of(real_kafka, state)) as partition_reader:
            partition_reader.adjust_to(metadata)
            before = partition_reader.positions

            def has_moved(partition_reader=partition_reader, before=before):
                read.extend(values(partition_reader.poll(rng.randint(1, 5))))
                return partition_reader.positions != before

            wait_until(has_moved, "a record")
            is_done = partition_reader.has_read(topic, metadata.ends[topic])
            state, stops = copy.deepcopy(partition_reader.snapshot()), stops + 1
    assert stops > 15
    assert sorted(read) == sorted(written)


def test_a_log_that_was_cut_short_is_not_read_a_second_time(real_kafka, caplog):
    topic, admin = real_kafka.topics["events"], KafkaAdmin(real_kafka.properties)
    real_kafka.create(topic)
    real_kafka.send(topic, [{"n": number} for number in range(5)])
    state, read = {"offsets": {topic: {0: 8}}}, []

    def follow():
        partition_reader.adjust_to(
            MetadataSnapshot(time.time(), {topic: admin.topic_offsets(topic)})
        )
        read.extend(values(partition_reader.poll(100)))

    with closing(follower_of(real_kafka, state, on_lost_offsets="continue")) as partition_reader:
        wait_until(lambda: follow() or "read to offset 8, but now ends at 5" in caplog.text, "it")
        real_kafka.send(topic, [{"n": 5}])
        wait_until(lambda: follow() or read, "the new record")
    assert read == [5]


def test_an_offset_into_a_deleted_topic_is_not_taken_for_having_read_the_new_one(real_kafka):
    topic = real_kafka.topics["events"]
    state = {"offsets": {topic: {0: 100}}, "topic_ids": {topic: "old"}}
    new = TopicOffsets("new", {0: 0}, {0: 5}, {0: 5})
    with closing(follower_of(real_kafka, state, on_lost_offsets="continue")) as partition_reader:
        partition_reader.adjust_to(MetadataSnapshot(time.time(), {topic: new}))
        assert not partition_reader.has_read(topic, new.high_watermarks)
