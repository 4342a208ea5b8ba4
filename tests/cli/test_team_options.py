"""`replay` and `plan` with weights, reviews, late outcomes, limits and faulty files."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from rcps_ops.cli import main

ROWS = 6000
RNG = np.random.default_rng(0)
LABELS = RNG.random(ROWS) < 0.2
SIGNAL = RNG.normal(size=ROWS) + 2 * LABELS
SCORES = 1 / (1 + np.exp(3.4 - 2 * SIGNAL))
RECALL = "--risk recall --at-least 80% --grid-size 200"
PRECISION = "--risk precision --at-least 80% --grid-size 200"
BOTH = pytest.mark.parametrize("command", ["replay", "plan"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, options, status=0):
        assert main([command, "data.csv", *shlex.split(options)]) == status
        printed = capsys.readouterr()
        if "--json" in options:
            return json.loads(printed.out)
        return " ".join((printed.err if status else printed.out).split())

    return run


def write(rows=slice(None), **columns):
    columns = {"score": SCORES, "label": LABELS.astype(int)} | columns
    cells = zip(*(np.asarray(each)[rows].tolist() for each in columns.values()), strict=True)
    lines = [",".join(map(str, row)) for row in (columns, *cells)]
    Path("data.csv").write_text("\n".join(lines), encoding="utf-8")


def labels_where(is_labelled):
    return np.where(is_labelled, LABELS.astype(int).astype(str), "")


def test_weights_count_in_the_run_and_in_every_true_figure(run):
    amounts = np.where(SCORES < 0.3, 30.0, 2.0)  # The heavy events are the missed ones.
    write(weight=amounts)
    capped = np.minimum(amounts, 20)
    result = run("replay", f"{RECALL} --max-weight 20 --policy all --json")
    [trial] = result["trials"]
    flags = trial["threshold"] <= SCORES
    recall = np.average(flags, weights=capped * LABELS)
    assert 0.8 < recall < 0.95
    assert (trial["recall"], 1 - trial["risk_on_file"]) == pytest.approx((recall, recall))
    assert trial["precision"] == pytest.approx(np.average(LABELS, weights=capped * flags))
    assert trial["effect"] == pytest.approx(flags.mean())
    assert result["cut_weight_share"] == pytest.approx(1 - capped.sum() / amounts.sum())

    best = result["best_on_file"]["threshold"]
    assert run("plan", f"{RECALL} --max-weight 20 --json")["trade_off"][2]["threshold"] == best
    served = run("replay", f"{RECALL} --max-weight 20 --mode track --json")["served"]
    assert served["hindsight"]["risk"] == pytest.approx(result["best_on_file"]["risk_on_file"])


@BOTH
def test_weights_are_not_ignored_in_silence(run, command):
    write(weight=SCORES)
    assert "weights in 'weight', which are ignored" in run(command, RECALL)
    write(weight=np.zeros(ROWS))
    assert "every weight is 0" in run(command, f"{RECALL} --max-weight 5", 1)


@pytest.mark.parametrize("order", ["", "--in-order", "--trials 1 --max-labels 1500"])
def test_a_file_that_keeps_few_negatives_stands_for_its_traffic(run, order):
    kept = LABELS | (np.arange(ROWS) % 4 == 0)
    counts = np.where(LABELS, 1, 4)
    write(kept, sample_weight=counts)
    [trial] = run("replay", f"{PRECISION} --policy all {order} --json")["trials"]
    flags = trial["threshold"] < SCORES
    assert trial["status"] == "certified"
    assert LABELS[flags].mean() > 0.8
    assert trial["precision"] == pytest.approx(np.average(LABELS, weights=kept * counts * flags))
    assert trial["effect"] == pytest.approx(np.average(flags, weights=kept * counts))
    if "trials" not in order:  # No row is repeated, as a repeat would pass for new evidence.
        low, high = binom.interval(1 - 1e-6, LABELS.sum(), 1 / 4)
        assert low <= trial["events"] - (kept & ~LABELS).sum() <= high


def test_plan_takes_a_sample_weight_for_so_many_rows(run):
    counts = np.where(LABELS, 1, 4)
    write(sample_weight=counts)
    weighted = run("plan", f"{PRECISION} --json")
    write(np.repeat(np.arange(ROWS), counts))
    repeated = run("plan", f"{PRECISION} --json")
    assert weighted["trade_off"] == [pytest.approx(each) for each in repeated["trade_off"]]
    assert weighted["policies"]["all"] == pytest.approx(repeated["policies"]["all"], rel=0.1)


def test_reviewed_events_are_labelled_for_free(run):
    write(reviewed=SCORES > 0.3)
    result = run("replay", f"{PRECISION} --policy all --json")
    [trial] = result["trials"]
    assert (trial["reviewed"], trial["labels"]) == ((SCORES > 0.3).sum(), (SCORES <= 0.3).sum())
    assert result["without_reviews"][0]["labels"] == ROWS
    assert 0 < result["saving"]["labels"] < result["saving"]["labels_without_reviews"]
    plan = run("plan", f"{PRECISION} --json")
    share_paid = plan["policies"]["all"]["labels"] / plan["without_reviews"]["all"]["labels"]
    assert share_paid == pytest.approx((SCORES <= 0.3).mean(), rel=0.01)


def test_the_threshold_served_decides_what_is_reviewed(run):
    write()
    options = f"{RECALL} --threshold-range 0.5,0.5 --reviewed flagged --mode track"
    [trial] = run("replay", f"{options} --json")["trials"]
    assert trial["reviewed"] == (SCORES >= 0.5).sum()
    assert trial["settled_events"] == ROWS
    run("replay", f"{options} --report page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "free labels" in page
    assert "A limit keeps the target from being met" in page


def test_silence_means_negative_only_at_the_deadline(run):
    options = f"{RECALL} --policy all --missing-labels negative --label-delay 300 --json"
    write()
    [full] = run("replay", options)["trials"]
    write(label=labels_where(LABELS))
    assert run("replay", options)["trials"] == [full]
    assert (full["status"], full["lost_labels"], full["settled_events"]) == ("certified", 0, ROWS)
    [hasty] = run("replay", f"{options} --label-timeout 300")["trials"]
    low, high = binom.interval(1 - 1e-6, LABELS.sum(), np.exp(-1))
    assert low <= hasty["lost_labels"] <= high


def test_plan_adds_the_wait_for_late_outcomes(run):
    write()
    prompt = run("plan", f"{RECALL} --json")["policies"]["auto"]
    options = f"{RECALL} --missing-labels negative --label-timeout 400000"
    late = run("plan", f"{options} --json")["policies"]["auto"]
    assert late["events"] == prompt["events"] + 400_000
    assert "20,000 requests will be open at a time. Raise max_pending" in run("plan", options)


@BOTH
def test_says_when_a_limit_keeps_the_target_from_being_met(run, command):
    write()
    [conflict] = run(command, f"{RECALL} --max-flagged-share 10% --json")["limit_conflicts"]
    flags = conflict["threshold"] <= SCORES
    assert 0.095 < flags.mean() <= 0.1
    assert 1 - conflict["risk"] == pytest.approx(flags[LABELS].mean())
    needed = (conflict["needed_threshold"] <= SCORES).mean()
    text = f"recall is about {flags[LABELS].mean():.1%}; 80% would need {needed:.1%} flagged"
    assert text in run(command, f"{RECALL} --max-flagged-share 10%")
    assert not run(command, f"{RECALL} --max-flagged-share 50% --json")["limit_conflicts"]


def test_nothing_is_promised_of_a_threshold_that_a_limit_holds(run):
    write()
    options = f"{RECALL} --threshold-range 0.6,0.9"
    assert run("replay", options).startswith("A limit holds the threshold at 0.6, which is not")
    assert "Over any given" not in run("replay", f"{options} --mode track")


@pytest.mark.parametrize("options", ["--also precision:80%", "--mode track"])
def test_low_scores_give_what_their_mirror_image_gives(run, options):
    def figures(scores, flag):
        write(score=scores)
        result = run("replay", f"{RECALL} {options} --policy all {flag} --json")
        costs = [result["served"][name]["cost"] for name in result["served"]]
        shares = [each["review_share"] for each in result["bands"]]
        return [result["best_on_file"]["effect"], *costs, *shares]

    expected = figures(SCORES, "")
    assert min(expected) > 0.05
    assert figures(1 - SCORES, "--lower-is-positive") == pytest.approx(expected, abs=0.02)


@BOTH
@pytest.mark.parametrize(
    ("columns", "options", "remedy"),
    [
        ({"score": 1 - SCORES}, "", "--lower-is-positive"),
        ({"score": SCORES[::-1]}, "", "no better than chance"),
        ({"score": 40 + 8 * SIGNAL}, "--logits", "--score-range"),
        ({"label": labels_where(SCORES > 0.3)}, "--missing-labels exclude", "only flagged events"),
        ({"label": labels_where(LABELS)}, "--missing-labels exclude", "--missing-labels negative"),
    ],
)
def test_a_fault_in_the_file_is_named_with_its_remedy(run, command, columns, options, remedy):
    write(**columns)
    text = run(command, f"{RECALL} {options}")
    assert remedy in text
    assert "certified with" not in text
    assert "improve the model" not in text


def test_plan_names_the_fault_when_no_threshold_will_do(run):
    write(score=1 - SCORES)
    assert "--lower-is-positive" in run("plan", PRECISION, 1)


def test_labels_that_are_missing_at_random_are_no_fault(run):
    write(label=labels_where(np.arange(ROWS) % 5 == 0), score=40 + 8 * SIGNAL)
    result = run("plan", f"{RECALL} --score-range 0,99 --missing-labels exclude --json")
    assert {result[name] for name in ("answer_bias", "grid_problem", "ranking_problem")} == {None}
    assert "needs a label in every row" in run("plan", f"{RECALL} --score-range 0,99", 1)
