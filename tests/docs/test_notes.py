"""The configurations of the pages on operations load, and the notes' links lead somewhere."""

import re

import pytest

from rcps_ops import load_config
from tests.support.needs import CHECKOUT

NOTES = [
    *sorted(CHECKOUT.glob("deploy/*.md")),
    CHECKOUT / "benchmarks" / "README.md",
    CHECKOUT / "tests" / "README.md",
]


@pytest.mark.parametrize("page", ["docs/operations.md", "deploy/README.md"])
def test_the_configuration_loads(page, tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)
    if "[kafka]" not in text:
        text += '[kafka]\n"bootstrap.servers" = "127.0.0.1:9092"\n'
    (tmp_path / "c.toml").write_text(text)
    assert list(load_config(tmp_path / "c.toml").models) == ["toxicity"]


@pytest.mark.parametrize("page", NOTES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
