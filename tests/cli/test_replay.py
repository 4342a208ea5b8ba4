import json
import os
import pty
import re
import shlex
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from rcps_ops.cli import main
from rcps_ops.core.heuristics.policies import POLICIES
from rcps_ops.core.risks import MEASURES, RISKS, rules
from tests.support.needs import CHECKOUT, needs_program, needs_torch, shared_data

BINARY = "--risk false_positive --target-risk 0.1"
PLUGINS = """
import numpy as np
from rcps_ops.core.risks import CustomRisk

class Cost(CustomRisk):
    rule = "block from the threshold up"
    thresholds = np.linspace(1, 0, 101)
    def loss(self, scores, label, thresholds):
        return 0.5 * label * (scores < thresholds)
"""
PREDICTOR = """
import torch
SEEN = []

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 1)
    def forward(self, features):
        SEEN.append(features.shape[1])
        return self.layer(features)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def replay(capsys):
    def replay(options, status=0):
        try:
            assert main(["replay", *shlex.split(options)]) == status
        except SystemExit as refusal:
            assert refusal.code == status
        printed = capsys.readouterr()
        if status:
            return printed.err
        return json.loads(printed.out) if "--json" in options else " ".join(printed.out.split())

    return replay


def binary(rows=4000, name="data.npz", **others):
    rng = np.random.default_rng(0)
    scores = rng.random(rows)
    labels = rng.random(rows) < scores
    np.savez(name, scores=scores, labels=labels, **others)
    return scores, labels


def drifting(name="data.npz"):
    rng = np.random.default_rng(0)
    scores = rng.random(16_000)
    chances = np.concatenate([scores[:8000], scores[8000:] ** 6])
    np.savez(name, scores=scores, labels=rng.random(16_000) < chances)


def by_hand(risk, scores, labels, rule, threshold):
    """A threshold's risk and effect, straight from their definitions."""
    if risk == "interval_miscoverage":
        return np.mean(abs(labels - scores) > threshold), 2 * threshold
    decided = rules.RULES[rule].decide(scores, threshold)
    effect = decided.sum() / len(scores)
    if risk == "miscoverage":
        return 1 - decided[np.arange(len(labels)), labels].mean(), effect
    if risk == "missed_labels":
        return np.mean((labels & ~decided).sum(1) / np.maximum(labels.sum(1), 1)), effect
    if risk == "selective_error":
        return np.mean((scores.argmax(1) != labels)[decided]), effect
    errors = ~decided & labels if "negative" in risk else decided & ~labels
    among = {
        "false_positive_rate": ~labels,
        "false_negative_rate": labels,
        "false_discovery_rate": decided,
    }
    return errors[among.get(risk, slice(None))].mean(), effect


@pytest.mark.parametrize("logits", [False, True])
@pytest.mark.parametrize("risk", RISKS)
def test_every_risk_reports_what_its_threshold_does(replay, risk, logits):
    rng = np.random.default_rng(0)
    raw = rng.normal(0, 3, (3000, 4))
    if risk in ("miscoverage", "selective_error"):
        scores, labels = rules.softmax(raw), (raw + rng.gumbel(size=raw.shape)).argmax(1)
    elif risk == "interval_miscoverage":
        scores = raw = raw[:, 0]
        labels = scores + rng.normal(size=3000)
    else:
        raw = raw if risk == "missed_labels" else raw[:, 0]
        scores, labels = rules.sigmoid(raw), raw + rng.logistic(size=raw.shape) > 0
    scores = raw if logits else scores
    np.savez("data.npz", scores=scores, labels=labels)
    options = f"data.npz --risk {risk} --target-risk 15% --budget 0.3 --json" + " --logits" * logits
    if logits and risk == "interval_miscoverage":
        assert "logits does not apply" in replay(options, 2)
        return
    result = replay(f"{options} --report page.html --compare ''")
    [trial] = result["trials"]
    assert (trial["status"], trial["events"]) == ("certified", 3000)
    for found in (trial, result["best_on_file"]):
        expected = by_hand(risk, scores, labels, trial["rule"], found["threshold"])
        assert (found["risk_on_file"], found["effect"]) == pytest.approx(expected)
    assert result["best_on_file"]["risk_on_file"] <= 0.15 + 1e-9
    page = Path("page.html").read_text(encoding="utf-8")
    assert len(re.findall('class="plot"(?:(?!</figure).)*class="series', page)) == 4
    assert not re.search(r"\bnan\b", page)


def test_a_measure_is_its_risk_in_the_users_words(replay):
    scores, labels = binary()
    stated, options = "data.npz --risk recall --at-least 90%", "--policy all --json"
    result = replay(f"{stated} {options}")
    plain = replay(f"data.npz --risk false_negative_rate --target-risk 0.1 {options}")
    assert result == plain | {"measure": "recall", "at_least": 0.9}
    assert (result["score_columns"], result["label_columns"]) == (["scores"], ["labels"])
    [trial] = result["trials"]
    flagged = scores >= trial["threshold"]
    precision, recall = labels[flagged].mean(), flagged[labels].mean()
    assert (trial["precision"], trial["recall"]) == pytest.approx((precision, recall))
    text = replay(f"{stated} --policy all --report page.html")
    assert "hold recall at or above 90%" in text
    assert "The scores are read from 'scores', and the labels from 'labels'" in text
    assert f"the recall is {100 * recall:.3g}%, the precision is {100 * precision:.3g}%" in text
    page = Path("page.html").read_text(encoding="utf-8")
    assert "Recall over the whole file" in page
    assert "risk" not in page.lower()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--risk recall --target-risk 0.05", "--risk recall --at-least 0.95"),
        ("--risk false_positive --at-least 0.9", "--risk false_positive --target-risk 0.1"),
    ],
)
def test_the_wrong_kind_of_target_shows_the_right_form(replay, options, remedy):
    binary(10)
    assert remedy in replay(f"data.npz {options}", 2)
    replay(f"data.npz {remedy}")


def test_a_small_file_suggests_using_every_label(replay):
    binary(100)
    assert "Try --policy all" in replay(f"data.npz {BINARY}")
    assert replay(f"data.npz {BINARY} --policy all").startswith("Threshold")


def test_a_large_file_gives_the_same_result_when_it_is_summed_in_parts(replay, monkeypatch):
    rows = np.column_stack(binary(40_000))
    np.savetxt("data.csv", rows, ["%.25f", "%d"], ",", header="score,label", comments="")
    options = f"data.csv {BINARY} --max-labels 300 --json"
    in_parts = replay(options)
    monkeypatch.setattr("rcps_ops.evaluation.truth._ROWS_AT_ONCE", 2**40)
    assert replay(options) == in_parts


def test_running_out_of_memory_is_one_line(replay):
    header = {"descr": "<f8", "fortran_order": False, "shape": (2**57,)}
    with zipfile.ZipFile("data.npz", "w") as archive, archive.open("scores.npy", "w") as array:
        np.lib.format.write_array_header_1_0(array, header)
    [line] = replay(f"data.npz {BINARY}", 1).splitlines()
    assert line.startswith("rcps-ops: out of memory")


def test_top_k_sets_count_only_the_listed_classes(replay):
    rows = [{"scores": {"a": 0.6, "b": 0.3}, "label": "b"}, {"scores": {"c": 0.9}, "label": "c"}]
    Path("data").write_text("\n".join(map(json.dumps, rows * 200)))
    result = replay("data --risk miscoverage --target-risk 0.1 --policy all --json")
    assert (result["trials"][0]["risk_on_file"], result["trials"][0]["effect"]) == (0, 1.5)


def test_a_users_own_risk(replay):
    scores, labels = binary()
    Path("replay_risks.py").write_text(PLUGINS)
    rows = np.column_stack([scores, labels])
    np.savetxt("data.csv", rows, delimiter=",", header="score,label", comments="")
    options = "data.csv --risk replay_risks:Cost --target-risk 0.1 --budget 0.2"
    [trial] = replay(f"{options} --json --report page.html")["trials"]
    assert (trial["status"], trial["effect"]) == ("certified", None)
    assert trial["risk_on_file"] == pytest.approx(
        np.mean(labels * (scores < trial["threshold"])) / 2
    )


def test_every_policy_runs_and_a_predictor_gets_the_features(replay):
    needs_torch()
    binary(features=np.random.default_rng(1).random((4000, 2)))
    Path("replay_net.py").write_text(PREDICTOR)
    others = ",".join([*POLICIES, "oblivious"])
    result = replay(
        f"data.npz {BINARY} --policy learned --predictor replay_net:Net --compare {others} "
        "--budget 0.3 --max-labels 300 --json"
    )
    assert {result["policy"], *result["compared"]} == {*POLICIES, "oblivious"}
    assert all(trial["labels"] == 300 for [trial] in result["compared"].values())
    assert set(sys.modules["replay_net"].SEEN) == {2}


def test_trials_spend_their_labels_and_follow_the_seed(replay):
    binary(200)
    options = f"data.npz {BINARY} --trials 3 --max-labels 250"
    trials = replay(f"{options} --json")["trials"]
    assert [trial["labels"] for trial in trials] == [250] * 3
    assert len({trial["events"] for trial in trials}) > 1
    assert replay(f"{options} --json")["trials"] == trials
    assert replay(f"{options} --json --seed 1")["trials"] != trials
    assert "the file stands for the whole population" in (text := replay(options))
    assert "fewer rows (200) than a trial has labels" in text


def test_a_sorted_file_is_shuffled_unless_told_otherwise(replay):
    scores, labels = binary()
    order = np.argsort(~labels)
    np.savez("data.npz", scores=scores[order], labels=labels[order])
    options = f"data.npz {BINARY} --policy all --max-labels 1000 --confidence 0.9999"
    assert "above the target" not in replay(options)
    assert "but above the target on this file" in replay(f"{options} --in-order")


def test_drift_is_reported_with_the_risk_since(replay):
    drifting()
    options = f"data.npz {BINARY} --budget 0.25 --in-order"
    [trial] = replay(f"{options} --json")["trials"]
    [alarm] = trial["drift_alarms"]
    assert 8000 < alarm < trial["events"] == 16_000
    text = replay(options)
    assert f"1 drift alarm, by event {alarm:,}" in text
    assert f"rests on the {16_000 - alarm:,} rows since" in text


def test_lost_labels_are_counted_and_cost_usefulness(replay):
    binary()
    options = f"data.npz {BINARY} --policy all --json"
    [whole], [lossy] = (replay(f"{options} {x}")["trials"] for x in ("", "--label-loss 0.1"))
    assert whole["lost_labels"] == 0 < lossy["lost_labels"]
    assert lossy["threshold"] > whole["threshold"]


@pytest.mark.parametrize("rows", [1, 20])
def test_too_little_data_is_said_plainly(replay, rows):
    binary(rows)
    options = "data.npz --risk false_negative --target-risk 0.01"
    assert replay(f"{options} --report page.html").startswith("Too little data")
    assert "nothing useful was certified" in Path("page.html").read_text(encoding="utf-8")
    [trial] = replay(f"{options} --json")["trials"]
    assert (trial["status"], trial["threshold"], trial["events"]) == ("warming_up", 0, rows)


def test_a_target_beyond_the_model_is_not_blamed_on_the_data(replay):
    scores = np.repeat([0.3, 0.7], 1000)
    np.savez("data.npz", scores=scores, labels=np.arange(2000) % 10 < 10 * scores)
    text = replay("data.npz --risk false_discovery_rate --target-risk 0.1")
    assert text.startswith("No useful threshold meets the target on this file")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--budget 500/hour", "expected a share"),
        ("--budget 0", "budget must be above 0"),
        ("--confidence 95", "expected a share"),
        ("--trials 0", "whole number from 1"),
        ("--trials 2 --in-order", "not allowed with"),
        ("--compare best", "'best' is unknown"),
        ("--predictor a:B", "needs --policy learned"),
        ("--scale-column s", "interval_miscoverage only"),
        ("--report absent/page.html", "a folder that exists"),
        ("--report data.npz", "would overwrite"),
    ],
)
def test_a_wrong_option_is_explained(replay, options, message):
    binary(10)
    assert message in replay(f"data.npz {BINARY} {options}", 2)


def test_a_predictor_without_features_is_refused(replay):
    binary(10)
    assert "--feature-columns" in replay(f"data.npz {BINARY} --policy learned --predictor a:B", 1)


@pytest.mark.parametrize(
    ("name", "risk"),
    [
        ("toxicity_perspective", "false_positive"),
        ("pathmnist_resnet50", "miscoverage"),
        ("chestxray14_densenet", "missed_labels"),
        ("yeast_expression", "interval_miscoverage"),
    ],
)
def test_real_scores(replay, name, risk):
    arrays = shared_data(name)
    np.savez("data.npz", **arrays)
    [trial] = replay(f"data.npz --risk {risk} --target-risk 0.1 --json")["trials"]
    assert (trial["status"], trial["events"]) == ("certified", len(arrays["labels"]))


def test_a_terminal_shows_progress_and_the_json_stays_clean():
    binary()
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "rcps_ops", "replay", "data.npz", *BINARY.split(), "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux says that the terminal has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert json.load(run.stdout)["rows"] == 4000
    assert b"Replaying" in shown
    assert b"100%" in shown


def test_certify_in_order_accounts_for_every_row_on_both_sides_of_an_alarm(replay):
    drifting("data.npz")
    options = f"data.npz {BINARY} --budget 0.25 --in-order"
    result = replay(f"{options} --json")
    [trial] = result["trials"]
    before = trial["before_alarm"]
    assert before["covered_events"] + trial["covered_events"] == result["rows"]
    assert before["uncovered_events"] == trial["uncovered_events"] == {}
    shown = re.findall(r"risk served was at most (\S+)%", " ".join(replay(options).split()))
    for text, bound in zip(shown, (trial["settled_risk_bound"], before["risk_bound"]), strict=True):
        assert 0 <= float(text) / 100 - bound < 0.001


def test_the_report_in_a_browser(replay):
    chromium = needs_program("chromium")
    api = pytest.importorskip("playwright.sync_api")
    name = "<img src=x>&.npz"
    drifting(name)
    [trial] = replay(f"'{name}' {BINARY} --budget 0.25 --in-order --report page.html --json")[
        "trials"
    ]
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, fetched = browser.new_page(viewport={"width": 400, "height": 800}), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(address := Path("page.html").resolve().as_uri())
        assert fetched == [address]
        assert name in page.inner_text("main")
        assert f"Threshold {trial['threshold']}," in page.inner_text("h1")
        assert page.locator(".policies tbody th").all_inner_texts() == ["auto", "all", "uniform"]
        modes = page.locator(".modes tbody th").all_inner_texts()
        assert modes == ["certify", "track", "fixed", "hindsight"]
        assert (
            page.locator("figure", has_text="as events arrive").locator(".plot .alarm").count() == 3
        )
        assert (
            page.locator("figure", has_text="Threshold as served").locator(".plot .alarm").count()
            == 1
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 400

        risk = page.locator("figure", has_text="Risk as served")
        line, target = (
            risk.locator(x).bounding_box() for x in (".plot .series.colour-0", ".plot .limit")
        )
        assert line["y"] < target["y"] < line["y"] + line["height"]
        browser.close()


def test_the_manual(replay, capsys):
    paths = (CHECKOUT / "docs" / name for name in ("replay.md", "files.md"))
    manual = "".join(path.read_text(encoding="utf-8") for path in paths)
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    pages = (CHECKOUT / "README.md").read_text(encoding="utf-8") + manual
    *texts, result = map(replay, re.findall(r"^rcps-ops replay (.*)", pages, re.MULTILINE))
    assert all(re.search("certified with|^Tracking served a risk", text) for text in texts)
    formats = (CHECKOUT / "schemas" / "README.md").read_text(encoding="utf-8")
    assert [field for field in [*result, *result["trials"][0]] if f"`{field}`" not in formats] == []
    with pytest.raises(SystemExit):
        main(["replay", "--help"])
    usage = capsys.readouterr().out
    assert [option for option in re.findall(r"`(--[a-z-]+)", manual) if option not in usage] == []
    assert all(name in usage for name in [*POLICIES, *RISKS, *MEASURES])


def test_the_settings_of_raps_reach_its_rule(replay):
    np.savez("sets.npz", scores=[[0.7, 0.2, 0.1]] * 5, labels=[0] * 5)
    options = "sets.npz --risk coverage --at-least 0.9 --raps-penalty 0.05 --raps-free-classes 2"
    (trial,) = replay(f"{options} --sets raps --json")["trials"]
    assert trial["rule"] == rules.raps(0.05, 2, False).text
    assert "need --sets raps" in replay(options, 2)
