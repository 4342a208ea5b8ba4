"""Offsets that have gone, and how far the labels count as read, on Apache Kafka."""

import time

from rcps_ops.config.loading import load_config
from rcps_ops.service.monitoring.status import read_status
from tests.io.kafka.streams import (
    Outputs,
    Transactions,
    committed,
    configure,
    delete,
    event,
    expire,
    label,
    last_words,
    numbered,
    run_check,
)
from tests.support.service import Service

CONTINUE = {"on_lost_offsets": "continue"}
REMEDY = 'set on_lost_offsets = "continue" under [service]'


def read_and_stop(config, outputs, numbers):
    with Service(config).wait_until_running() as service:
        outputs.wait_for(service, numbers)
        assert service.stop() == 0
        return service.log


def counters(config):
    (model,) = read_status(load_config(config)).models
    return model.labels, model.timed_out


def test_an_expired_offset_stops_it_with_a_remedy_that_works(real_kafka, tmp_path, capsys):
    topic, outputs = real_kafka.topics["events"], Outputs(real_kafka)
    real_kafka.create(topic)
    real_kafka.send(topic, numbered(range(10)))
    read_and_stop(configure(tmp_path, real_kafka), outputs, range(10))
    real_kafka.send(topic, numbered(range(10, 30)))
    assert "ok    stored offsets" in run_check(configure(tmp_path, real_kafka), capsys)[1]
    expire(real_kafka, topic, before=40)
    loss = f"retention has removed offsets 20 to 39 of the topic {topic!r}, partition 0"
    for service, code, verdict in (({}, 1, "FAIL"), (CONTINUE, 0, "warn")):
        checked = run_check(configure(tmp_path, real_kafka, service=service), capsys)
        assert checked[0] == code and f"{verdict}  stored offsets: {loss}" in checked[1]
    with Service(configure(tmp_path, real_kafka)) as service:
        complaint = last_words(service)
    assert loss in complaint
    assert REMEDY in complaint
    left = [*range(10), *range(20, 30)]
    assert loss in read_and_stop(configure(tmp_path, real_kafka, service=CONTINUE), outputs, left)
    outputs.assert_once_each(left)


def test_a_recreated_topic_is_noticed_even_if_it_has_outgrown_the_offset(
    real_kafka, tmp_path, capsys
):
    topic, outputs = real_kafka.topics["events"], Outputs(real_kafka)
    real_kafka.create(topic, 2)
    real_kafka.send(topic, numbered(range(10)), partition=0)
    read_and_stop(configure(tmp_path, real_kafka), outputs, range(10))
    delete(real_kafka, topic)
    real_kafka.create(topic)
    real_kafka.send(topic, numbered(range(10, 40)))
    code, report = run_check(configure(tmp_path, real_kafka), capsys)
    assert code == 1 and f"the topic {topic!r} has been deleted and created again" in report
    with Service(configure(tmp_path, real_kafka)) as service:
        complaint = last_words(service)
    assert f"the topic {topic!r} has been deleted and created again" in complaint
    assert REMEDY in complaint

    with Service(configure(tmp_path, real_kafka, service=CONTINUE)) as service:
        outputs.wait_for(service, range(40))
        delete(real_kafka, topic)
        service.wait_for_log(f"{topic!r} has been deleted: create it again")
        real_kafka.create(topic)
        real_kafka.send(topic, numbered(range(40, 45)))
        outputs.wait_for(service, range(45))
        service.wait_until(lambda: committed(real_kafka, topic) == {0: 10}, "the new offset")
        assert service.stop() == 0
    outputs.assert_once_each(range(45))


def test_requests_time_out_when_the_labels_topic_is_emptied_or_ends_in_a_marker(
    real_kafka, tmp_path
):
    topics = real_kafka.topics
    real_kafka.create(topics["labels"])
    real_kafka.send(topics["labels"], map(label, range(100, 105)))
    expire(real_kafka, topics["labels"])
    config = configure(tmp_path, real_kafka, {"label_timeout": "500ms"})

    def times_out(number):
        real_kafka.send(topics["events"], [event(number)])
        service.wait_until(lambda: counters(config) == (0, number), f"time-out no. {number}")

    with Service(config).wait_until_running() as service:
        times_out(1)
        producer = Transactions(real_kafka)
        producer.write(topics["labels"], [label(200)]).commit()
        times_out(2)
        producer.write(topics["labels"], [label(3)]).abort()
        times_out(3)


def test_a_label_behind_an_open_transaction_is_waited_for(real_kafka, tmp_path):
    topics = real_kafka.topics
    real_kafka.create(topics["labels"])
    blocker = Transactions(real_kafka).write(topics["labels"], [label(2)])
    real_kafka.send(topics["labels"], [label(1)])
    config = configure(tmp_path, real_kafka, {"label_timeout": "500ms"})
    with Service(config).wait_until_running() as service:
        real_kafka.send(topics["events"], [event(1), event(2)])
        service.wait_until(lambda: committed(real_kafka, topics["events"]) == {0: 2}, "the events")
        time.sleep(3)  # well past both deadlines
        assert counters(config) == (0, 0)
        blocker.abort()
        service.wait_until(lambda: sum(counters(config)) == 2, "both requests to be settled")
        assert counters(config) == (1, 1)
