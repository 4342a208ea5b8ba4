"""`rcps-ops plan`, and the examples of docs/policies.md."""

import json
import re
import shlex
import sys

import numpy as np
import pytest

from rcps_ops.cli import main
from tests.support.needs import CHECKOUT, needs_torch

PLAN = ["plan", "scores.csv", "--risk", "false_positive", "--target-risk", "0.1"]


def examples(language):
    page = (CHECKOUT / "docs" / "policies.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.fixture(autouse=True)
def unlabelled_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("scores.csv", (np.arange(10_000) + 0.5) / 10_000, header="score", comments="")


def test_prints_what_the_docs_show(capsys):
    command, _, shown = examples("console")[0].partition("\n")
    assert main(shlex.split(command)[2:]) == 0
    assert capsys.readouterr().out == shown


def test_json_has_each_policy_and_the_optimum(capsys):
    assert main([*PLAN, "--budget", "10%", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    auto, everything = found["policies"]["auto"], found["policies"]["all"]
    assert found["slack"] == pytest.approx(0.02)
    assert auto["labels"] == pytest.approx(0.1 * auto["events"], rel=0.05)
    assert auto["labels"] < everything["labels"] == everything["events"]
    assert set(found["optimum"]) == {"bet", "growth_rate", "labels", "events"}


def test_a_slack_beyond_the_target_is_refused(capsys):
    assert main([*PLAN, "--slack", "0.2"]) == 2
    assert "slack must lie between 0 and the target 0.1" in capsys.readouterr().err


def test_the_docs_predictor_runs(tmp_path, monkeypatch, capsys, caplog):
    needs_torch()
    module, program = examples("python")
    (tmp_path / "my_predictor.py").write_text(module)
    monkeypatch.setattr(sys, "path", list(sys.path))
    exec(program, {})
    assert capsys.readouterr().out == "certified\n"
    assert not caplog.text
