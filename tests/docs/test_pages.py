"""The examples of the core pages run, and the pages' links lead somewhere."""

import json
import re

import jsonschema
import pytest

from rcps_ops import load_config
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig
from rcps_ops.messages.schemas import MESSAGES, json_schema
from tests.support.needs import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize(
    ("page", "result"), [("docs/library.md", "calibrator"), ("docs/risks.md", "risk")]
)
def test_python_examples_run(page, result):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert "threshold" in names[result].rule


@pytest.mark.parametrize("page", ["README.md", "docs/configuration.md", "docs/kafka.md"])
def test_configurations_load(page, tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "unused")
    for text in blocks(page, "toml"):
        (tmp_path / "c.toml").write_text(text)
        assert load_config(tmp_path / "c.toml").models


@pytest.mark.parametrize("name", MESSAGES)
def test_example_messages_fit_their_schemas(name):
    (text,) = blocks("docs/messages.md", f"json {name}")
    jsonschema.validate(json.loads(text), json.loads(json_schema(MESSAGES[name])))
    assert set(json.loads(text)) <= set(MESSAGES[name].model_fields)


def test_every_key_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    sections = [
        Config.model_fields[name].annotation for name in ("topics", "state", "service", "limits")
    ]
    keys = [key for section in (*sections, ModelConfig) for key in section.model_fields]
    assert [key for key in keys if f"`{key}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
