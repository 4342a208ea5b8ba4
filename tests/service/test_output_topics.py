"""Output topics that take little, or lose what they held, on Apache Kafka."""

import pytest

from tests.io.kafka.streams import configure, delete, event, expire, last_words
from tests.support.service import Service
from tests.support.state import peek_state


@pytest.mark.parametrize("most_bytes", [20_000, 262_144])
def test_batches_fit_a_topic_with_a_small_limit(real_kafka, tmp_path, most_bytes):
    topics = real_kafka.topics
    real_kafka.create(topics["events"])
    real_kafka.create(topics["requests"], max_message_bytes=most_bytes)
    real_kafka.send(topics["events"], [event(at) | {"payload": "x" * 5000} for at in range(500)])
    config = configure(tmp_path, real_kafka, kafka={"batch.size": 1_000_000})
    with Service(config) as service:
        service.wait_until(lambda: len(real_kafka.read(topics["requests"])) == 500, "the requests")
        assert service.stop() == 0


def test_thresholds_come_back_after_their_records_or_their_topic_were_deleted(real_kafka, tmp_path):
    topic, config = real_kafka.topics["thresholds"], configure(tmp_path, real_kafka)
    real_kafka.create(topic, cleanup_policy="compact,delete")

    def threshold():
        return service.wait_until(lambda: real_kafka.read_json(topic), "a threshold")[-1]

    with Service(config).wait_until_running() as service:
        real_kafka.send(real_kafka.topics["events"], [event(1)])
        first = threshold()
        expire(real_kafka, topic)
        assert threshold() == first
        service.wait_until(lambda: peek_state(tmp_path / "state").models, "a checkpoint")
        delete(real_kafka, topic)
        real_kafka.create(topic, cleanup_policy="compact")
        assert f"the topic {topic!r} has been deleted" in last_words(service)
    with Service(config).wait_until_running() as service:
        restored = threshold()
    assert all(restored[name] == first[name] for name in ("generation", "status", "threshold"))
