"""The examples of the pages on calibration and on operations."""

import pytest

from rcps_ops import load_config
from tests.docs.examples import blocks, run_python_blocks


@pytest.mark.slow
@pytest.mark.parametrize("page", ["docs/library.md", "docs/calibrating.md"])
def test_python_examples_print_what_the_page_shows(page):
    assert run_python_blocks(page)["calibrator"].status == "certified"


def test_the_custom_risk_counts_the_amount_that_passes():
    names = run_python_blocks("docs/risks.md")
    custom = names["MissedFraud"]()
    losses = custom.loss(0.3, 250, custom.thresholds)
    assert (losses[0], losses[-1]) == (0.5, 0)
    assert names["risk"].target == 0.01


def load_example(text, directory):
    brokers = "" if "[kafka]" in text else '[kafka]\n"bootstrap.servers" = "localhost:9092"\n'
    path = directory / "rcps-ops.toml"
    path.write_text(brokers + text)
    return load_config(path)


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/concepts.md", "docs/calibrating.md", "docs/labels.md", "docs/kafka.md"],
)
def test_configurations_load(page, tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "unused")
    for text in blocks(page, "toml"):
        assert load_example(text, tmp_path).models


@pytest.mark.parametrize("page", ["docs/operations.md", "deploy/README.md"])
def test_the_configuration_for_operations_loads(page, tmp_path):
    (text,) = blocks(page, "toml")
    assert list(load_example(text, tmp_path).models) == ["toxicity"]
