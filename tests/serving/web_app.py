"""A WSGI application that enters the subscriber and the publisher when it is imported."""

import os

if os.environ["PATCH_FIRST"]:
    from gevent import monkey

    # With these patched, gunicorn does not notice that a worker has ended.
    monkey.patch_all(os=False, signal=False, subprocess=False)

import atexit
import json
from contextlib import ExitStack

from rcps_ops import EventPublisher, ThresholdSubscriber

kafka = json.loads(os.environ["KAFKA"])
topics = json.loads(os.environ["TOPICS"])
changes = []
stack = ExitStack()
thresholds = stack.enter_context(
    ThresholdSubscriber(
        kafka,
        topics["thresholds"],
        on_change=lambda _, update: changes.append(update.threshold),
        ready_timeout=90,
    )
)
# Events stay queued until a flush, so those that arrive were sent at the worker's exit.
events = stack.enter_context(EventPublisher(kafka | {"linger.ms": 200_000}, topics["events"]))
if os.environ["CLOSES"]:
    atexit.register(stack.close)


def app(environ, start_response):
    events.publish("spam", environ["QUERY_STRING"], score=0.5)
    answer = {"pid": os.getpid(), "changes": changes, "threshold": thresholds.get("spam").threshold}
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps(answer).encode()]
