"""docs/tutorial-moderation.md as it is written, but for the broker's address and the confidence."""

import csv
import json
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack

from rcps_ops._util.child_process import child_process
from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.docs.examples import blocks, console_blocks
from tests.support.monitoring import command, models_of
from tests.support.needs import CHECKOUT
from tests.support.service import Service

PAGE = "docs/tutorial-moderation.md"


def test_the_weekly_report_holds_the_truth_through_a_limit_a_pin_and_a_kill(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pin, unpin, report = (shlex.split(line)[1:] for line, _ in console_blocks(PAGE))
    config = tmp_path / "rcps-ops.toml"
    script = [sys.executable, str(CHECKOUT / "examples" / "moderation_team.py"), str(config)]
    with ExitStack() as stack:
        broker = stack.enter_context(EmbeddedBroker())
        text = blocks(PAGE, "toml")[0].replace("localhost:9092", broker.address)
        config.write_text(f"{text}confidence = 0.999\n")  # or chance could fail one run in 20
        service = stack.enter_context(Service(config)).wait_until_running()
        team = stack.enter_context(child_process(script, stdout=subprocess.PIPE))
        service.wait_for_log("A limit holds it")
        assert "pinned at 0.85" in command(*pin).out
        service.stop(signal.SIGKILL)
        service = stack.enter_context(Service(config)).wait_until_running()
        assert "released" in command(*unpin).out
        told = team.communicate(timeout=120)[0]
        service.wait_until(lambda: models_of(config)["toxicity"]["events"] == 252_000, "the week")
        assert service.stop() == 0
        shown = command(*report, "--check")
        (section,) = json.loads(command(*report, "--json").out)["thresholds"]

    print(shown.out, told)
    flagged, recall = (float(each) / 100 for each in re.findall(r"([\d.]+)%", told))
    served = section["served"]
    low, high = served["risk_interval"]
    assert low <= 1 - recall <= high < low + 0.6
    assert (served["events"], section["uncovered_events"], section["gaps"]) == (252_000, {}, [])
    assert abs(served["flagged_share"] - flagged) < 0.001
    assert flagged < 0.102
    assert section["reviewed_labels"] > 2 * section["paid_labels"] > 2000
    assert shown.code == 3
    for each in (shown.out, (tmp_path / "week.html").read_text()):
        assert "is proven missed" in each
        assert "Half the moderators are away" in each
        assert "The pin was released" in each
    with (tmp_path / "week.csv").open() as file:
        labelled = [row["event_id"] for row in csv.DictReader(file) if row["answer"] == "label"]
    assert (
        len(set(labelled)) == len(labelled) == section["paid_labels"] + section["reviewed_labels"]
    )
