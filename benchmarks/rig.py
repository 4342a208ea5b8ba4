"""Topics full of events, and the real service with an annotator beside it."""

import json
import multiprocessing
import tempfile
import time
import zlib
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from rcps_ops._util.ports import free_port
from rcps_ops.io.kafka.admin import KafkaAdmin
from tests.io.kafka.streams import committed
from tests.support.kafka import KafkaHelper
from tests.support.service import Service, as_toml

BINARY = {"risk": "false_positive", "target_risk": 0.1, "budget": 0.01}
CLASSES = {"risk": "miscoverage", "target_risk": 0.1, "budget": 0.01}
_POOL = 1009


def scores_pool(classes):
    """Event n has the scores `pool[n % len(pool)]`, so the annotator knows them by its id."""
    rng = np.random.default_rng(0)
    return rng.dirichlet([0.03] * classes, _POOL) if classes else rng.random(_POOL)


def reviewed_in_pool(share):
    """Which of the pool's binary scores a team reviews: the highest."""
    pool = scores_pool(0)
    return pool > np.quantile(pool, 1 - share)


def event_maker(classes=0, models=1, segments=0, reviewed=0.0):
    field = "scores" if classes else "score"
    tails = [
        f'"{field}":{json.dumps(scores.round(6).tolist(), separators=(",", ":"))}}}'.encode()
        for scores in scores_pool(classes)
    ]
    if segments:
        tails = [b'"segment":"s%d",%b' % (at % segments, tail) for at, tail in enumerate(tails)]
    for at in np.flatnonzero(reviewed_in_pool(reviewed)):
        tails[at] = b'"reviewed":true,' + tails[at]
    return lambda n: b'{"model":"m%d","event_id":"e-%d",%b' % (n % models, n, tails[n % _POOL])


def marker(name):
    """The first event of a model of this name. Its threshold tells that the service got there."""
    return b'{"model":"%b","event_id":"e-0","score":0.5,"scores":[1]}' % name.encode()


def make_producer(properties):
    return Producer({**properties, "linger.ms": 5, "queue.buffering.max.messages": 0})


def fill(properties, count, *, classes=0, models=1, segments=0, reviewed=0.0, partitions=1, busy=1):
    """A new topic with `count` events, and markers a fifth of the way and at the end."""
    with closing(KafkaHelper(properties)) as kafka:
        topic = kafka.topics["events"]
        kafka.create(topic, partitions)
    producer = make_producer(properties)
    make = event_maker(classes, models, segments, reviewed)
    for n in range(count):
        producer.produce(topic, make(n), partition=n % busy)
        if n + 1 in (count // 5, count):
            for partition in range(busy):
                name = f"{'end' if n + 1 == count else 'fifth'}{partition}"
                producer.produce(topic, marker(name), partition=partition)
        if n % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def follow(properties, topic):
    consumer = Consumer({**properties, "group.id": "bench", "fetch.queue.backoff.ms": 10})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    return consumer


def truth(pool, event_id):
    scores, luck = pool[int(event_id[2:]) % _POOL], zlib.crc32(event_id.encode()) / 2**32
    if np.ndim(scores):
        return min(int(np.searchsorted(scores.cumsum(), luck)), len(scores) - 1)
    return int(luck < scores)


def annotate(properties, topics, classes, answered, reviewed):
    """Answers requests. A request also shows which reviewed events the service has seen."""
    consumer = follow(properties, topics["requests"])
    producer = make_producer(properties)
    pool = scores_pool(classes)
    rng = np.random.default_rng(0)
    is_reviewed = reviewed_in_pool(reviewed)
    seen = 0

    def send(model, event_id):
        label = {"model": model, "event_id": event_id, "label": truth(pool, event_id)}
        producer.produce(topics["labels"], json.dumps(label))

    while True:
        for record in consumer.consume(5000, 0.02):
            if record.error() is None and rng.random() < answered:
                request = json.loads(record.value())
                send(request["model"], request["event_id"])
                if reviewed:
                    passed = np.arange(seen, int(request["event_id"][2:]))
                    seen += len(passed)
                    for number in passed[is_reviewed[passed % _POOL]]:
                        send("m0", f"e-{number}")
        producer.poll(0)


@contextmanager
def in_background(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


class Run:
    """`rcps-ops run` with its default settings but for `state` and `formats`, on a topic."""

    def __init__(
        self,
        properties,
        events,
        model=BINARY,
        *,
        classes=0,
        answered=1.0,
        reviewed=0.0,
        flags=(),
        state=None,
        formats=None,
    ):
        self._stack = stack = ExitStack()
        self.kafka = kafka = stack.enter_context(closing(KafkaHelper(properties)))
        for role in ("labels", "requests", "thresholds"):
            kafka.create(
                kafka.topics[role], cleanup_policy="compact" if role == "thresholds" else "delete"
            )
        kafka.topics["events"] = events
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.port, config = free_port(), self.directory / "rcps-ops.toml"
        sections = {"kafka": properties, "topics": kafka.topics, "monitoring": {"port": self.port}}
        sections |= {"state": state or {}, "formats": formats or {}, "models": {"*": model}}
        config.write_text(as_toml(sections))
        if answered:
            stack.enter_context(
                in_background(annotate, properties, kafka.topics, classes, answered, reviewed)
            )
            time.sleep(1.5)  # its start is no part of the measurement
        self._thresholds = stack.enter_context(
            closing(follow(properties, kafka.topics["thresholds"]))
        )
        self._reached = set()
        self.service = stack.enter_context(Service(config, *flags))
        while "Running" not in self.service.log:
            assert self.service.process.poll() is None, self.service.log
            time.sleep(0.01)
        self.started = time.monotonic()
        self.process = psutil.Process(self.service.process.pid)
        self.peak_memory = self.memory

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with redirect_stdout(None):  # the service's log
            self._stack.close()

    @property
    def memory(self):
        return self.process.memory_info().rss

    @property
    def state_bytes(self):
        return sum(path.stat().st_size for path in (self.directory / "state").iterdir())

    @property
    def cpu_seconds(self):
        """Of each of the service's processes, process 0 first."""
        workers = [each for each in self.process.children() if each.name() != "sh"]  # no watchdog
        return [sum(each.cpu_times()[:2]) for each in (self.process, *workers)]

    def wait_until_settled(self, least_labels=0):
        """Until a checkpoint holds every event and label. Call it once the end has been reached."""
        admin = KafkaAdmin(self.kafka.properties)
        while sum(admin.topic_offsets(self.kafka.topics["labels"]).ends.values()) < least_labels:
            time.sleep(0.05)
        topics = [self.kafka.topics[role] for role in ("events", "labels")]
        for topic in topics:
            while committed(self.kafka, topic) != admin.topic_offsets(topic).ends:
                self.peak_memory = max(self.peak_memory, self.memory)
                time.sleep(0.05)

    def seconds_until(self, *markers):
        while not self._reached.issuperset(markers):
            assert self.service.process.poll() is None, self.service.log
            records = self._thresholds.consume(10_000, 0.02)
            self._reached.update(record.key().decode() for record in records if record.key())
            self.peak_memory = max(self.peak_memory, self.memory)
        return time.monotonic() - self.started


def median_and_range(ratios):
    return f"{np.median(ratios):.2f}×  ({min(ratios):.2f} to {max(ratios):.2f})"


def say(name, value):
    print(f"{name:68} {value}", flush=True)
