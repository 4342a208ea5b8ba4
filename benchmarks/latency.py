"""Latency under a steady load, checkpoint pauses, and the cost of doing nothing."""

import json
import time
from contextlib import closing

import numpy as np

from benchmarks.rig import (
    Run,
    event_maker,
    fill,
    follow,
    in_background,
    make_producer,
    say,
    scores_pool,
    truth,
)
from rcps_ops import ThresholdSubscriber
from tests.support.monitoring import scrape

SECONDS = 40
_LABEL_DELAY = 6.0  # longer than a checkpoint's wait, as a real annotator's is
_WARM_UP = 3.0


def produce(properties, topic, rate, start):
    """Event n is due at `start + n / rate`, so a producer that falls behind counts against us."""
    producer, make, sent = make_producer(properties), event_maker(), 0
    while True:
        due = max(int((time.time() - start) * rate), sent)
        for n in range(sent, due):
            producer.produce(topic, make(n))
        sent = due
        producer.poll(0.002)


def percentiles(seconds):
    middle, high = np.percentile(seconds, [50, 99]) * 1000
    return f"{middle:.0f} ms and {high:.0f} ms, of {len(seconds):,}"


def measure_idle(properties):
    with Run(properties, fill(properties, 10_000, partitions=32), answered=0) as run:
        run.seconds_until("end0")
        time.sleep(5)
        run.process.cpu_percent()
        time.sleep(15)
        say("idle CPU with 32 partitions, of one core", f"{run.process.cpu_percent():.1f}%")


def measure(properties, rate):
    say("at this many events a second", f"{rate:,.0f}")
    topic, pool = fill(properties, 0), scores_pool(0)
    to_request, to_subscriber, waiting, sent_at, pauses = [], [], [], [], []

    def on_change(key, update):
        # The label that `labels` counts last is the one that decided, or came just after it.
        if update.labels:
            to_subscriber.append(time.time() - sent_at[update.labels - 1])

    with Run(properties, topic, answered=0) as run:
        topics, start = run.kafka.topics, time.time() + 2
        labels = make_producer(properties)
        with (
            in_background(produce, properties, topic, rate, start),
            closing(follow(properties, topics["requests"])) as requests,
            ThresholdSubscriber(properties, topics["thresholds"], on_change=on_change),
        ):
            while (now := time.time()) < start + SECONDS:
                for record in requests.consume(1000, 0.003):
                    event_id = json.loads(record.value())["event_id"]
                    if now > start + _WARM_UP:
                        to_request.append(time.time() - start - int(event_id[2:]) / rate)
                    waiting.append((now + _LABEL_DELAY, event_id))
                while len(sent_at) < len(waiting) and waiting[len(sent_at)][0] <= now:
                    event_id = waiting[len(sent_at)][1]
                    label = {"model": "m0", "event_id": event_id, "label": truth(pool, event_id)}
                    sent_at.append(time.time())
                    labels.produce(topics["labels"], json.dumps(label))
                labels.poll(0)
                if now > start + _WARM_UP + len(pauses):
                    pauses += scrape(run.port)("rcps_checkpoint_duration_seconds")
    labels.flush()
    say("event to request, 50th and 99th percentile", percentiles(to_request))
    say("deciding label to subscriber, 50th and 99th percentile", percentiles(to_subscriber))
    say("longest checkpoint pause", f"{max(pauses) * 1000:.0f} ms")
