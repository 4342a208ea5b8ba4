import json
import tomllib

import pytest

from rcps_ops import load_config
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages.decoding import Event
from tests.docs.examples import blocks
from tests.io.serialization.records import codec_with, read_event, read_events, record

PAGE = "docs/existing-topics.md"


def test_the_examples_of_the_page_work(tmp_path, monkeypatch):
    monkeypatch.setenv("REGISTRY_USER", "ann")
    monkeypatch.setenv("REGISTRY_PASSWORD", "hunter2")
    text = "\n".join(blocks(PAGE, "toml")).replace("registry.example.com", "127.0.0.1:1")
    (tmp_path / "c.toml").write_text(text)
    config = load_config(tmp_path / "c.toml")
    assert "hunter2" not in repr(config) + repr(config.formats.model_dump())
    value = b'{"probabilities": [0.08, 0.92], "payment": {"amount": 249.5}}'
    event = read_event(make_codec(config), value, "payments.scored", b"p1")
    assert event == Event("fraud", "p1", score=0.92, payload={"amount": 249.5})


def recipe(name, replacements=()):
    (text,) = blocks(PAGE, f"toml {name}")
    for old, new in replacements:
        text = text.replace(old, new)
    sections = tomllib.loads(text)
    return codec_with(sections["formats"]["topics"], topics=sections["topics"])


@pytest.mark.parametrize("is_binary", [True, False])
def test_the_kserve_recipe(is_binary):
    def logged(kind, data, component="predictor"):
        attributes = {"id": "r1", "type": f"org.kubeflow.serving.inference.{kind}"}
        attributes |= {"inferenceservicename": "fraud", "component": component}
        if not is_binary:
            return record(attributes | {"data": data}, "inference-log")
        headers = [(f"ce_{name}", value.encode()) for name, value in attributes.items()]
        return record(data, "inference-log", headers=headers)

    structured = [("header.ce_", "value."), ("value.outputs", "value.data.outputs")]
    codec = recipe("kserve", [] if is_binary else structured)
    tensor = {"name": "p", "datatype": "FP32", "shape": [2, 2], "data": [0.7, 0.3, 0.1, 0.9]}
    response = {"model_name": "fraud", "model_version": None, "id": "x", "outputs": [tensor]}
    records = [
        logged("request", {"inputs": [tensor]}),
        logged("response", response),
        logged("response", response, "transformer"),
    ]
    expected = [Event("fraud", "r1:0", score=0.3), Event("fraud", "r1:1", score=0.9)]
    assert read_events(codec, records) == (expected, {})


@pytest.mark.parametrize("has_envelope", [True, False])
def test_the_debezium_recipe(has_envelope):
    scores, reviews = "shop.public.scores", "shop.public.reviews"

    def change(topic, op, after):
        value = {"before": None, "after": after, "source": {"db": "shop"}, "op": op, "ts_ms": 1}
        wrapped = {"schema": {"type": "struct", "fields": []}, "payload": value}
        return record(json.dumps(wrapped if has_envelope else value).encode(), topic)

    bare = [] if has_envelope else [("value.payload", "value")]
    codec = recipe("debezium", bare)
    rows = [{"id": 1, "merchant": "A", "probability": each} for each in (0.4, "0.4000", "D6A=")]
    records = [change(scores, "c", row) for row in rows]
    records += [
        change(scores, "u", rows[0]),
        change(scores, "r", rows[0]),
        change(scores, "d", None),
    ]
    events, reasons = read_events(codec, records)
    assert events == [Event("fraud", 1, score=0.4, payload={"merchant": "A"})] * 2
    assert list(reasons) == [2]
    assert "decimal.handling.mode" in reasons[2]

    assert codec.read_labels(change(reviews, "c", {"payment_id": 1, "is_fraud": None})) == []
    assert codec.read_labels(change(reviews, "d", None)) == []
    (label,) = codec.read_labels(change(reviews, "u", {"payment_id": 1, "is_fraud": False}))
    assert (label.key, label.event_id, label.label) == ("fraud", "1", False)
