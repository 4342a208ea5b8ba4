"""The examples of the how-to pages on calibration."""

import pytest

from rcps_ops import load_config
from tests.docs.examples import run_python_blocks
from tests.docs.test_pages import blocks

PAGES = ["docs/tracking.md", "docs/warm-start.md", "docs/segments.md", "docs/labels.md"]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_python_examples_print_what_the_page_shows(page):
    assert "calibrator" in run_python_blocks(page)


@pytest.mark.parametrize("page", PAGES)
def test_model_sections_load(page, tmp_path):
    for text in blocks(page, "toml"):
        path = tmp_path / "rcps-ops.toml"
        path.write_text(f'[kafka]\n"bootstrap.servers" = "localhost:9092"\n{text}')
        assert load_config(path).models
