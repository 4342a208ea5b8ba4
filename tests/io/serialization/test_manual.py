from rcps_ops import load_config
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages.decoding import Event
from tests.docs.test_pages import blocks
from tests.io.serialization.records import read_event

PAGE = "docs/existing-topics.md"


def test_the_examples_of_the_page_work(tmp_path, monkeypatch):
    monkeypatch.setenv("REGISTRY_USER", "ann")
    monkeypatch.setenv("REGISTRY_PASSWORD", "hunter2")
    text = "\n".join(blocks(PAGE, "toml")).replace("registry.example.com", "127.0.0.1:1")
    (tmp_path / "c.toml").write_text(text)
    config = load_config(tmp_path / "c.toml")
    assert "hunter2" not in repr(config) + repr(config.formats.model_dump())
    (value,) = blocks(PAGE, "json")
    event = read_event(
        make_codec(config), value.encode(), "payments.scored", b"p1", [("model-version", b"3")]
    )
    payload = {"name": "Night Owl", "amount": 249.5}
    assert event == Event("fraud", "p1", "3", score=0.92, payload=payload)
