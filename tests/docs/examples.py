"""Run a page's examples, and compare what they print with what the page shows."""

import contextlib
import io
import re
import shlex
import subprocess
import sys

import pytest

from tests.support.needs import CHECKOUT

NUMBER = re.compile(r"(?<![A-Za-z\d])\d+(?:,\d{3})*(?:\.\d+)?")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)
    assert found
    return found


def words(text):
    return NUMBER.sub("#", text).split()


def assert_alike(printed, shown):
    """The same words, and figures within the few percent by which libraries' releases differ."""
    assert words(printed) == words(shown)
    ours, theirs = (
        [float(each.replace(",", "")) for each in NUMBER.findall(text)] for text in (printed, shown)
    )
    assert ours == pytest.approx(theirs, rel=0.05, abs=0.011)


def assert_shown_in(printed, shown):
    """As `assert_alike`, where a line of three dots stands for lines that the page leaves out."""
    lines = printed.splitlines()
    for part in filter(None, shown.split("...\n")):
        wanted = part.splitlines()
        start = [words(line) for line in lines].index(words(wanted[0]))
        assert_alike("\n".join(lines[start : start + len(wanted)]), part)


def run_python_blocks(page):
    """Each block must print what the text block after it shows. Gives the names that they set."""
    pattern = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    names = {}
    for code, shown in re.findall(pattern, (CHECKOUT / page).read_text(), re.DOTALL):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert_alike(printed.getvalue(), shown)
    return names


def console_blocks(page):
    """Each block's command, and the output that it shows."""
    return [block.removeprefix("$ ").split("\n", 1) for block in blocks(page, "console")]


def output_of(command, directory):
    program, *arguments = shlex.split(command)
    start = {"python": [sys.executable], "rcps-ops": [sys.executable, "-m", "rcps_ops"]}[program]
    printed = subprocess.check_output([*start, *arguments], cwd=directory, text=True, timeout=300)
    print(printed)  # shown when the test fails
    return printed
