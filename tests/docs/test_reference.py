"""The reference that is generated from the code, and the site that holds it."""

import json
import re
import subprocess
import sys
import textwrap
import tomllib
from typing import Annotated

import jsonschema
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from pydantic import TypeAdapter

import rcps_ops
from rcps_ops import Calibrator, make_risk
from rcps_ops.config import Config
from rcps_ops.config.formats import Fields, Formats, TopicFormat
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.config.models import ModelConfig, Retired
from rcps_ops.config.monitoring import Monitoring
from rcps_ops.config.sections import Limits, Service, State, Topics
from rcps_ops.config.values import Section
from rcps_ops.messages.schemas import MESSAGES, json_schema
from scripts import mkdocs_hooks
from tests.docs.examples import blocks
from tests.support.needs import CHECKOUT, needs_program, needs_torch

IN_THE_EXAMPLE = {
    "topics": Topics,
    "state": State,
    "service": Service,
    "limits": Limits,
    "monitoring": Monitoring,
    "models.NAME": ModelConfig,
    "models.NAME.retired": Retired,
}
SECTIONS = IN_THE_EXAMPLE | {
    "formats": Formats,
    "formats.topics.NAME": TopicFormat,
    "formats.topics.NAME.fields": Fields,
    "label_studio": LabelStudio,
}


@pytest.fixture(scope="module")
def keys():
    return "\n".join(mkdocs_hooks.key_reference())


@pytest.mark.parametrize("owner", [Config, *SECTIONS.values(), *MESSAGES.values()])
def test_every_key_and_field_has_a_description(owner):
    for name in owner.model_fields:
        assert len(mkdocs_hooks.description(owner, name).split()) >= 3, name


def test_a_key_without_a_description_stops_the_build():
    with pytest.raises(ValueError, match=r"Undescribed\.key has no description"):
        list(mkdocs_hooks.key_reference(Undescribed))


class Undescribed(Section):
    key: int = 0


@pytest.mark.parametrize("name", SECTIONS)
def test_each_key_is_listed_with_a_default_that_can_be_written_so(name, keys):
    text = keys.partition(f"### `[{name}]`")[2].partition("\n### ")[0]
    listed = dict(re.findall(r"^#### `(\w+)`\n(?:Default: `(.*?)`)?", text, re.MULTILINE))
    for key, field in SECTIONS[name].model_fields.items():
        if f"### `[{name}.{key}" in keys:
            continue
        default = field.get_default(call_default_factory=True)
        if listed[key]:
            kind = TypeAdapter(Annotated[field.annotation, None, *field.metadata])
            assert kind.validate_python(tomllib.loads(f"x = {listed[key]}")["x"]) == default, key
        else:
            assert field.is_required() or default in (None, {}, []), key


def test_every_metric_has_a_description():
    families = mkdocs_hooks.metric_families()
    assert {"rcps_ready", "rcps_threshold"} <= {family.name for family in families}
    assert [family.name for family in families if len(family.documentation.split()) < 2] == []


def test_the_example_configuration_mentions_every_key_of_its_sections():
    words = set(re.findall(r"\w+", (CHECKOUT / "deploy" / "rcps-ops.example.toml").read_text()))
    assert {key for section in IN_THE_EXAMPLE.values() for key in section.model_fields} <= words


@pytest.mark.parametrize("name", ["scored-event", "label"])
def test_example_messages_fit_their_schemas(name):
    (text,) = blocks("docs/reference.md", f"json {name}")
    jsonschema.validate(json.loads(text), json.loads(json_schema(MESSAGES[name])))
    assert set(json.loads(text)) <= set(MESSAGES[name].model_fields)


@pytest.mark.slow
def test_the_example_predictor_runs(tmp_path, monkeypatch, caplog):
    needs_torch()
    code = re.findall(r"^    .*", mkdocs_hooks.description(ModelConfig, "predictor"), re.MULTILINE)
    (tmp_path / "described_predictor.py").write_text(textwrap.dedent("\n".join(code)))
    monkeypatch.syspath_prepend(tmp_path)
    risk = make_risk("false_positive", 0.1)
    calibrator = Calibrator(risk, policy="learned", predictor="described_predictor:Net")
    rng = np.random.default_rng(0)
    for _ in range(20):
        scores = rng.random(1000)
        features = rng.normal(size=(1000, 2))
        requests = calibrator.observe(scores, features=features)
        calibrator.settle(requests.ids, (features[:, 0] + scores > 0.5)[requests.rows])
    assert calibrator.status == "certified"
    assert not caplog.text


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", directory]
    subprocess.run(command, cwd=CHECKOUT, check=True)
    return directory


@pytest.mark.slow
def test_the_site_has_the_references_and_needs_no_other_host(site):
    pages = {path.stem: path.read_text() for path in site.glob("*.html")}
    assert [name for name in rcps_ops.__all__ if f'id="rcps_ops.{name}"' not in pages["api"]] == []
    assert all(text in pages["commands"] for text in ("--at-least", "bridge llm", "labels export"))
    generated = ("max_parked_labels", "withdrawn_before", "rcps_dead_letters_total")
    assert all(text in pages["reference"] for text in generated)
    outside = r'<(?:link|script|img)\b[^>]*(?:src|href)="(?:https?:)?//'
    assert [name for name, text in pages.items() if re.search(outside, text)] == []


@pytest.mark.slow
def test_search_leads_to_a_key_when_the_site_is_opened_from_a_file(site):
    chromium = needs_program("chromium")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        page = browser.new_page()
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto((site / "index.html").as_uri())
        page.get_by_role("textbox", name="Search").press_sequentially("checkpoint_interval")
        page.locator(".md-search-result__link[href$='#checkpoint_interval']").click()
        page.wait_for_url("**/reference.html#checkpoint_interval")
        browser.close()
    assert [url for url in requested if not url.startswith(("file:", "data:"))] == []
