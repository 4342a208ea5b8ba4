"""The examples of the core pages run, and the pages' links lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from typing import Annotated

import jsonschema
import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter

import rcps_ops
from rcps_ops import load_config
from rcps_ops.cli import main
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig
from rcps_ops.messages.schemas import MESSAGES, json_schema
from tests.support.needs import CHECKOUT

PAGES = [
    CHECKOUT / "README.md",
    CHECKOUT / "CHANGELOG.md",
    *sorted((CHECKOUT / "docs").glob("*.md")),
]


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


@pytest.mark.parametrize(
    "page", ["README.md", "docs/concepts.md", "docs/configuration.md", "docs/kafka.md"]
)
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


@pytest.mark.parametrize("name", MESSAGES)
def test_every_message_field_is_documented(name):
    text = (CHECKOUT / "docs" / "messages.md").read_text()
    assert [field for field in MESSAGES[name].model_fields if f"`{field}`" not in text] == []


@pytest.mark.parametrize("name", ["models.NAME", "topics", "state", "service", "limits"])
def test_every_key_is_documented_with_its_default(name):
    section = ModelConfig if name == "models.NAME" else Config.model_fields[name].annotation
    page = (CHECKOUT / "docs" / "configuration.md").read_text()
    text = page.partition(f"## `[{name}]`")[2].partition("\n## ")[0]
    documented = {
        key: default
        for keys, default in re.findall(r"^\| (`.*?`) \| (.*?) \|", text, re.MULTILINE)
        for key in re.findall(r"\w+", keys)
    }
    assert documented.keys() == section.model_fields.keys()
    for key, field in section.model_fields.items():
        default = field.get_default(call_default_factory=True)
        if documented[key].startswith("`"):
            value = tomllib.loads(f"value = {documented[key].strip('`')}")["value"]
            kind = TypeAdapter(Annotated[field.annotation, None, *field.metadata])
            assert kind.validate_python(value) == default, key
        else:
            assert default in (None, {}), key


def test_the_readme_calibrates_on_a_frame():
    rng = np.random.default_rng(0)
    scores = rng.random(2000)
    frame = pd.DataFrame({"score": scores, "label": rng.random(2000) < scores})
    names = {"df": frame}
    exec("\n".join(blocks("README.md", "python")), names)
    assert names["calibrator"].status == "certified"
    assert 0.9 < names["flagged"][frame["label"]].mean() < 0.95


@pytest.mark.slow
def test_the_readme_replays_the_flights(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^\.venv/bin/\S+ (.*)", "".join(blocks("README.md", "sh")), re.MULTILINE)
    (script, *arguments), replay = map(shlex.split, commands)
    subprocess.run([sys.executable, CHECKOUT / script, *arguments], check=True)
    assert main(replay) == 0
    assert "Tracking served a" in capsys.readouterr().out
    assert (tmp_path / "replay.html").exists()


@pytest.mark.slow
def test_the_site_has_the_references_and_needs_no_other_host(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=CHECKOUT, check=True)
    pages = {path.stem: path.read_text() for path in tmp_path.glob("*.html")}
    assert [name for name in rcps_ops.__all__ if f'id="rcps_ops.{name}"' not in pages["api"]] == []
    assert all(text in pages["commands"] for text in ("--at-least", "bridge llm", "labels export"))
    outside = r'<(?:link|script|img)\b[^>]*(?:src|href)="(?:https?:)?//'
    assert [name for name, text in pages.items() if re.search(outside, text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
