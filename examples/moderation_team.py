"""Play a week of a moderation team in about 20 seconds, on synthetic comments.

python moderation_team.py rcps-ops.toml

It scores comments and flags them with the published threshold. Moderators review what is flagged,
and auditors answer the label requests. It prints the true recall, which only a simulation knows.
"""

import json
import sys
import time
from collections import deque

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from rcps_ops import load_config
from rcps_ops.serving import ThresholdSubscriber

HOURS = 7 * 24
COMMENTS_PER_HOUR = 1500
SECONDS_PER_HOUR = 0.12
AUDITORS_DELAY = 1.0  # seconds, which stand for eight hours
TOXIC_SHARE = 0.015
WRONGLY_TOXIC_SHARE = 0.01

config = load_config(sys.argv[1])
model = config.models["toxicity"]
audits_topic, verdicts_topic = config.topics.all_labels

rng = np.random.default_rng()
count = HOURS * COMMENTS_PER_HOUR
is_toxic = rng.random(count) < TOXIC_SHARE
# As if trained on balanced data, the model overrates toxicity.
scores = 1 / (1 + np.exp(1.28 - 1.6 * rng.normal(1.6 * is_toxic)))
views = np.minimum(np.ceil(rng.lognormal(3, 1, count)), model.max_weight)
is_flagged = np.zeros(count, bool)

producer = Producer({**config.kafka, "max.in.flight": 1})
consumer = Consumer({**config.kafka, "group.id": "auditors", "enable.auto.commit": False})
partitions = consumer.list_topics(config.topics.requests).topics[config.topics.requests].partitions
consumer.assign([TopicPartition(config.topics.requests, at, OFFSET_BEGINNING) for at in partitions])
queue = deque()
audited = set()


def send(topic, comment, timestamp=0, **fields):
    message = {"model": "toxicity", "event_id": comment, **fields}
    producer.produce(topic, json.dumps(message), str(comment), timestamp=timestamp)


def serve(comments, threshold, timestamp):
    is_flagged[comments] = scores[comments] >= threshold
    for comment in comments:
        fields = {"score": scores[comment], "weight": views[comment]}
        send(config.topics.events[0], comment, timestamp, served_threshold=threshold, **fields)
        if is_flagged[comment]:
            send(verdicts_topic, comment, label=bool(is_toxic[comment]))


def audit():
    """Auditors are late and sometimes wrong. Their lead overturns the wrong labels."""
    for request in consumer.consume(10_000, 0):
        if not request.error():
            queue.append((time.time(), int(json.loads(request.value())["event_id"])))
    wrong = []
    while queue and queue[0][0] < time.time() - AUDITORS_DELAY:
        comment = queue.popleft()[1]
        if comment in audited:
            continue  # a request may come again after a crash
        audited.add(comment)
        label = bool(is_toxic[comment] or rng.random() < WRONGLY_TOXIC_SHARE)
        send(audits_topic, comment, label=label)
        if label != is_toxic[comment]:
            wrong.append(comment)
    producer.flush()
    for comment in wrong:
        send(audits_topic, comment, label=False)
    producer.flush()


with ThresholdSubscriber(config.kafka, config.topics.thresholds) as thresholds:
    began = time.time()
    for hour in range(HOURS):
        update = thresholds.get("toxicity")
        threshold = update.threshold if update else model.initial_threshold
        comments = range(hour * COMMENTS_PER_HOUR, (hour + 1) * COMMENTS_PER_HOUR)
        serve(comments, threshold, timestamp=int(1000 * (began - 3600 * (HOURS - hour - 0.5))))
        audit()
        if hour % 24 == 23:
            print(f"Day {hour // 24 + 1} ends at the threshold {threshold:g}.", flush=True)
        time.sleep(max(began + (hour + 1) * SECONDS_PER_HOUR - time.time(), 0))

quiet_since = time.time()
while time.time() < quiet_since + model.label_timeout:
    audit()
    if queue:
        quiet_since = time.time()
    time.sleep(0.1)
consumer.close()

recall = views[is_toxic & is_flagged].sum() / views[is_toxic].sum()
print(f"{count:,} comments, {is_flagged.mean():.2%} flagged. True recall by views: {recall:.2%}.")
