"""The first example of docs/existing-topics.md as it is written, but for the broker's address."""

import shlex
import subprocess
import sys

from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.docs.examples import blocks
from tests.support.service import Command


def test_a_foreign_topic_leads_to_a_served_decision(tmp_path):
    with EmbeddedBroker() as broker:  # its own, since the page names the topics
        config, judge, commands, script = (
            block.replace("localhost:9092", broker.address)
            for block in blocks("docs/existing-topics.md", r"\w+")[:4]
        )
        (tmp_path / "rcps-ops.toml").write_text(config)
        (tmp_path / "judge.py").write_text(judge)
        run, bridge = (shlex.split(line)[1:] for line in commands.splitlines())

        with Command(*run, log=tmp_path / "run.log", cwd=tmp_path) as service:
            service.wait_for_log("Running")
            with Command(*bridge, log=tmp_path / "bridge.log", cwd=tmp_path) as queue:
                printed = subprocess.check_output([sys.executable, "-c", script], timeout=240)
                assert (queue.stop(), service.stop()) == (0, 0)
    assert printed.decode() == script.rpartition("# ")[2]
