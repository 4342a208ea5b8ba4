"""Other tests trust the Kafka helper, so it is tried on both brokers."""

import pytest
from confluent_kafka import KafkaException

from tests.support.waiting import wait_until


@pytest.fixture(params=["kafka", "real_kafka"])
def helper(request):
    return request.getfixturevalue(request.param)


def test_reads_back_what_was_sent(helper):
    topic = helper.topics["events"]
    helper.create(topic, partitions=3)
    helper.send(topic, [{"n": 1}, b"\xff", None], key="model", partition=2)
    assert [(each.partition(), each.key(), each.value()) for each in helper.read(topic)] == [
        (2, b"model", value) for value in (b'{"n": 1}', b"\xff", None)
    ]


def test_tail_follows_a_topic_that_appears_later(helper):
    topic = helper.topics["labels"]
    tail = helper.tail(topic)
    assert tail.poll_json() == helper.read(topic) == []
    helper.create(topic)
    for n in range(2):
        helper.send(topic, [{"n": n}])
        assert wait_until(tail.poll_json, "the next message") == [{"n": n}]


def test_a_refused_write_raises(real_kafka):
    topic = real_kafka.topics["events"]
    real_kafka.create(topic, max_message_bytes=200)
    with pytest.raises(KafkaException, match="too large"):
        real_kafka.send(topic, [b"x" * 1000])
