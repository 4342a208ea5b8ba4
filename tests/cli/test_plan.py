"""`rcps-ops plan`, and the examples of docs/replay.md."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from rcps_ops.cli import main
from tests.support.needs import CHECKOUT

PLAN = ["plan", "unlabelled.csv", "--risk", "false_positive", "--target-risk", "0.1"]


def examples(name, language):
    page = (CHECKOUT / "docs" / name).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.fixture(autouse=True)
def unlabelled_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("unlabelled.csv", (np.arange(10_000) + 0.5) / 10_000, header="score", comments="")


@pytest.mark.parametrize("number", [0, 1], ids=["certify", "track"])
def test_prints_what_the_docs_show(capsys, number):
    command, _, shown = examples("replay.md", "console")[number].partition("\n")
    assert main(shlex.split(command)[2:]) == 0
    printed = capsys.readouterr().out
    assert [part for part in shown.split("...\n") if part not in printed] == []


def test_json_has_each_policy_and_the_optimum(capsys):
    assert main([*PLAN, "--budget", "10%", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    auto, everything = found["policies"]["auto"], found["policies"]["all"]
    assert found["slack"] == pytest.approx(0.02)
    assert auto["labels"] == pytest.approx(0.1 * auto["events"], rel=0.05)
    assert auto["labels"] < everything["labels"] == everything["events"]
    assert set(found["optimum"]) == {"bet", "growth_rate", "labels", "events"}


def test_labels_are_used_if_every_row_has_one(capsys):
    def plan(labels):
        rows = (f"{(row + 0.5) / 1000},{label}\n" for row, label in enumerate(labels))
        Path("scores.csv").write_text("score,label\n" + "".join(rows))
        assert main(["plan", "scores.csv", "--risk", "recall", "--at-least", "90%"]) == 0
        printed = capsys.readouterr()
        return int(re.search(r"\nall +([\d,]+)", printed.out)[1].replace(",", "")), printed

    rare_positives = [int(row % 20 == 0) for row in range(1000)]
    informed, printed = plan(rare_positives)
    assert "recall at least 90% with a threshold whose recall is about 92%" in printed.out
    assert "the labels from 'label'" in printed.out
    trusting, printed = plan([*rare_positives[:-1], ""])
    assert "the labels are not used: row 1001" in printed.err
    assert "trust the model's probabilities" in printed.out
    assert informed == pytest.approx(10 * trusting, rel=0.1)


def test_a_slack_beyond_the_target_is_refused(capsys):
    assert main([*PLAN, "--slack", "0.2"]) == 2
    assert "slack must lie between 0 and the target 0.1" in capsys.readouterr().err


def test_a_ratios_limit_takes_its_denominator_from_the_file(capsys):
    options = "--risk precision --at-least 0.9 --mode track --budget 500/hour --horizon 3d --json"
    assert main(["plan", "unlabelled.csv", *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    # Of evenly spread probabilities, the top fifth has a precision of 0.9.
    assert found["denominator_share"] == pytest.approx(0.2, abs=0.002)
    [limit] = (each for each in found["limits"] if each["period"] == 3 * 86_400)
    assert limit["labels"] == pytest.approx(36_000)
    assert limit["risk_limit"] == pytest.approx(0.1 + 0.02 / 0.2, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--budget 500/hour", "needs --mode track"),
        ("--mode track --budget 500/hour --horizon 1000", "is a duration"),
        ("--mode track --budget 0", "budget must be above 0"),
        ("--mode track --confidence 1", "confidence must lie between"),
        ("--mode track --slack 0.01", "--mode certify only"),
    ],
)
def test_a_wrong_option_is_explained(capsys, options, message):
    assert main([*PLAN, *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_trade_off_gives_the_share_flagged_at_each_target(capsys):
    assert main(["plan", "unlabelled.csv", "--risk", "recall", "--at-least", "0.9", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["effect_name"] == "share flagged"
    shares = {each["target_risk"]: each["effect"] for each in found["trade_off"]}
    # Of evenly spread probabilities, the share s with the lowest scores holds s² of the positives.
    expected = {risk: 1 - risk**0.5 for risk in (0.025, 0.05, 0.1, 0.2, 0.3, 0.5)}
    assert shares == pytest.approx(expected, abs=0.002)
