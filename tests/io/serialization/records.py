"""Codecs and records for the tests."""

import json

from confluent_kafka import Message

from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import DeadLetter

EVENTS, LABELS, REQUESTS = "rcps.events", "rcps.labels", "rcps.label-requests"


def codec_with(formats, registry=None, **sections):
    settings = {"url": registry} if isinstance(registry, str) else registry or {}
    config = {
        "kafka": {"bootstrap.servers": "unused"},
        "models": {"fraud*": {"risk": "false_positive", "target_risk": 0.1}},
        "formats": {"topics": formats, "registry": settings},
    }
    return make_codec(Config.model_validate(config | sections))


def record(value, topic=EVENTS, key=None, headers=None):
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return Message(topic=topic, value=raw, key=key, headers=headers and list(headers))


def read_events(codec, records):
    """The events, and the reasons by the record's index."""
    decoded = codec.decode_events(records)
    return decoded.events, decoded.reasons


def read_event(codec, *arguments, **options):
    """The event, or the reason why it is refused."""
    events, reasons = read_events(codec, [record(*arguments, **options)])
    (result,) = [*events, *reasons.values()]
    return result


def refusal(codec, sent, **limits):
    """Why the service would dead-letter a record of a binary model, or None."""
    models = {"fraud": ModelConfig(risk="false_positive", target_risk=0.1)}
    decoder = EventDecoder(models, OperatorContext(limits=Limits(**limits), codec=codec))
    letters = [each for each in decoder([Records([sent])]) if isinstance(each, DeadLetter)]
    return letters[0].reason if letters else None


def nested(depth):
    return [nested(depth - 1)] if depth else 0
