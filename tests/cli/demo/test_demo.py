"""The demo, installed as a user would install it, and run outside the checkout."""

import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
from uv import find_uv_bin

from rcps_ops._util.child_process import child_process
from rcps_ops.cli.demo.models import fraud
from tests.support.monitoring import get, scrape
from tests.support.needs import CHECKOUT, needs_program
from tests.support.waiting import wait_until


def uv(*arguments):
    subprocess.run([find_uv_bin(), "--quiet", *arguments], check=True)


def as_repository(directory):
    """The checkout as it stands, committed or not, in a repository of its own."""
    directory.mkdir()
    git = ["git", "--git-dir", directory / ".git", "--work-tree", CHECKOUT]
    git += ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    subprocess.run([needs_program("git"), "init", "--quiet", directory], check=True)
    subprocess.run([*git, "add", "--all"], cwd=CHECKOUT, check=True)
    subprocess.run([*git, "commit", "--quiet", "--no-verify", "-m", "All"], check=True)
    return directory


def install(source, directory):
    if source == "wheel":
        uv("build", "--wheel", "--out-dir", directory, CHECKOUT)
        address = next(directory.glob("*.whl")).as_uri()
    else:
        address = f"git+{as_repository(directory / 'repository').as_uri()}"
    uv("venv", "--python", sys.executable, directory / "env")
    uv("pip", "install", "--python", directory / "env", f"rcps-ops[demo] @ {address}")
    return directory / "env" / "bin" / "rcps-ops"


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def play(program, directory, stop_at=None):
    """The demo's exit status and output. None of its processes may outlive it."""
    log, family = directory / "demo.log", set()
    with log.open("w") as out, child_process([program, "demo"], cwd=directory, stdout=out) as demo:

        def has_ended():
            with suppress(psutil.NoSuchProcess):
                family.update(psutil.Process(demo.pid).children(recursive=True))
            return demo.poll() is not None or (stop_at and stop_at in log.read_text())

        wait_until(has_ended, "the demo", timeout=180)
        demo.terminate()
        status = demo.wait(60)
        assert len(family) >= 2
        assert not [process for process in family if is_alive(process)]
    return status, " ".join(log.read_text().split())


def test_from_a_wheel_it_shows_a_drift_and_ends_by_itself(tmp_path):
    status, output = play(install("wheel", tmp_path), tmp_path)
    assert status == 0
    story = "the data shifts.*drift alarm.*certified again.*Summary"
    assert re.search(story + ".*digits: threshold.*fraud: threshold", output), output
    assert re.search("fraud-tracked: tracking.*Summary.*fraud-tracked: the threshold", output)
    start, end = map(float, re.search(r"shift from (\S+) to (\S+)\. ", output).groups())
    assert end < start
    at_safe_end = re.findall(r"([\d,]+) events were served at the safe end", output)
    certified, tracked = (int(each.replace(",", "")) for each in at_safe_end)
    assert tracked < certified


def test_from_a_git_url_it_runs_and_can_be_stopped(tmp_path):
    status, output = play(install("git", tmp_path), tmp_path, stop_at="certified")
    assert status == 143
    assert "certified" in output


def test_the_shift_raises_the_risk_and_gives_the_scores_no_trend():
    model, _ = fraud(np.random.default_rng(0))
    shifted = model.shifted()
    assert shifted.true_risk(0.2) > 2 * model.true_risk(0.2)
    assert np.array_equal(np.sort(shifted.scores), np.sort(model.scores))


SHORT_DEMO = """
import signal, sys
from rcps_ops.cli import main
from rcps_ops.cli.demo import runner

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
runner._SHIFT_TICK, runner._LAST_TICK = 5, 10
sys.exit(main(["demo", "--stay"]))
"""


@pytest.mark.slow
def test_with_stay_the_page_and_the_traffic_go_on_until_ctrl_c(tmp_path):
    log = tmp_path / "demo.log"
    command = [sys.executable, "-c", SHORT_DEMO]
    with log.open("w") as out, child_process(command, stdout=out) as demo:
        wait_until(lambda: "Ctrl-C" in log.read_text(), "the summary", timeout=180)
        port = int(re.search(r"Live page: http://127\.0\.0\.1:(\d+)/", log.read_text())[1])

        def has_later_events():
            return sum(scrape(port)("rcps_events_total", model="fraud-tracked")) > 1000

        wait_until(has_later_events, "events from after the summary", timeout=120)
        status, page = get(port, "/?model=fraud-tracked")
        assert status == 200
        assert "False negative risk served so far" in page
        family = psutil.Process(demo.pid).children(recursive=True)
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert not [process for process in family if is_alive(process)]
