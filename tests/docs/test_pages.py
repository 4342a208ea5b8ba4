"""The README works as it is written, and the pages' links lead somewhere."""

import re
import subprocess
import sys

import pytest

from tests.docs.examples import (
    assert_shown_in,
    blocks,
    console_blocks,
    output_of,
    run_python_blocks,
)
from tests.support.needs import CHECKOUT

PAGES = [
    *CHECKOUT.glob("*.md"),
    *(path for folder in CHECKOUT.glob("[a-z]*") for path in folder.rglob("*.md")),
]


def test_the_readme_prints_what_it_shows():
    assert run_python_blocks("README.md")["calibrator"].status == "certified"


@pytest.mark.slow
def test_the_readme_replays_the_flights(tmp_path):
    install, scoring = blocks("README.md", "sh")[2].splitlines()
    assert install.startswith("pip install")
    _, script, file = scoring.split()
    subprocess.run([sys.executable, CHECKOUT / script, file], cwd=tmp_path, check=True)
    ((command, shown),) = console_blocks("README.md")
    assert_shown_in(output_of(command, tmp_path), shown)
    assert (tmp_path / "replay.html").exists()


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
