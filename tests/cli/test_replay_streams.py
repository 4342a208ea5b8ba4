"""`replay` in the mode track, from an initial threshold, and with several thresholds."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from rcps_ops import Calibrator
from rcps_ops.core.risks import RISKS, rules
from tests.cli.test_replay import BINARY, binary, by_hand, drifting, folder, replay  # noqa: F401

TRACK = f"data.npz {BINARY} --mode track"
# ruff: noqa: F811


def page():
    return Path("page.html").read_text(encoding="utf-8")


@pytest.fixture
def batches(monkeypatch):
    """What the calibrator would have served each batch with, apart from replay's own record."""
    seen, observe = [], Calibrator.observe

    def spy(self, scores, **options):
        assert "max_requests" not in options
        segments = options["segments"] or [None] * len(scores)
        thresholds = {name: self.get(segment=name).threshold for name in {None, *segments}}
        seen.extend((thresholds[name], thresholds[None]) for name in segments)
        return observe(self, scores, **options)

    monkeypatch.setattr(Calibrator, "observe", spy)
    return seen


def test_tracking_counts_each_row_at_the_threshold_that_it_was_served_with(replay, batches):
    drifting()
    result = replay(f"{TRACK} --initial-threshold 0.61234 --label-delay 300 --json")
    data, thresholds = np.load("data.npz"), np.array(batches)[:, 0]
    flagged = data["scores"] > thresholds
    errors = flagged & ~data["labels"]
    assert thresholds[0] == 0.61234 < thresholds[-1]
    assert result["served"]["track"] == pytest.approx(
        {
            "rows": 16_000,
            "risk": errors.mean(),
            "worst_tenth": np.convolve(errors, np.ones(1600), "valid").max() / 1600,
            "safe_end_share": np.mean(thresholds == 1),
            "cost": np.mean(~flagged & data["labels"]),
        }
    )
    [trial] = result["trials"]
    assert trial["status"] == "tracking"
    assert errors.mean() <= trial["risk_bound"] < result["served"]["fixed"]["risk"]


@pytest.mark.parametrize("risk", RISKS)
def test_a_fixed_threshold_between_grid_points_is_counted_exactly(replay, risk):
    rng = np.random.default_rng(0)
    raw = rng.normal(0, 3, (600, 4))
    if risk in ("miscoverage", "selective_error"):
        scores, labels = rules.softmax(raw), (raw + rng.gumbel(size=raw.shape)).argmax(1)
    elif risk == "interval_miscoverage":
        scores, labels = raw[:, 0], raw[:, 0] + rng.normal(size=600)
    else:
        raw = raw if risk == "missed_labels" else raw[:, 0]
        scores, labels = rules.sigmoid(raw), raw + rng.logistic(size=raw.shape) > 0
    np.savez("data.npz", scores=scores, labels=labels)
    result = replay(
        f"data.npz --risk {risk} --target-risk 0.2 --mode track --grid-size 50 "
        "--initial-threshold 0.7123 --json --report page.html"
    )
    rule, fixed = result["trials"][0]["rule"], result["served"]["fixed"]
    expected, effect = by_hand(risk, scores, labels, rule, 0.7123)
    assert fixed["risk"] == pytest.approx(expected)
    if not risk.startswith("false"):
        assert fixed["cost"] == pytest.approx(1 - effect if risk == "selective_error" else effect)
    assert list(result["served"]) == ["track", "certify", "fixed", "hindsight"]
    assert not re.search(r"\bnan\b", page())


@pytest.mark.slow
def test_rows_skipped_in_tracking_are_not_covered_and_give_no_warning(replay):
    binary(14_000)
    options = f"{TRACK} --policy all --label-delay 1000000000"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "service: 4,000. No guarantee covers them" in replay(options)
        certify = replay(f"{options} --mode certify --json")
    assert certify["trials"][0]["passed_over"] == 4000


def test_certify_serves_an_initial_threshold_without_calling_it_certified(replay):
    binary(200)
    options = f"data.npz {BINARY} --initial-threshold 0.5123"
    assert replay(options).startswith("The initial threshold 0.5123 is still served, and is not")
    [trial] = replay(f"{options} --json --report page.html")["trials"]
    assert (trial["status"], trial["ever_above_target"]) == ("warming_up", False)
    binary()
    text = replay(f"data.npz {BINARY} --initial-threshold 0.9 --policy all")
    assert text.startswith("Threshold 0.5")
    assert "It was replaced after" in text


def test_dependent_scores_point_to_tracking(replay):
    scores, labels = binary()
    assert "--mode track" not in replay(f"data.npz {BINARY} --in-order")
    cycles = scores.reshape(-1, 200).argsort() + np.arange(0, 4000, 200)[:, None]
    np.savez("data.npz", scores=scores[cycles.ravel()], labels=labels[cycles.ravel()])
    assert "plainly not independent draws" in replay(f"data.npz {BINARY} --in-order")
    assert "--mode track" not in replay(f"data.npz {BINARY}")


@pytest.mark.parametrize("mode", ["certify", "track"])
@pytest.mark.slow
def test_excluded_labels_narrow_the_guarantee_and_free_the_threshold(replay, mode):
    binary()
    options = f"data.npz {BINARY} --mode {mode} --policy all --label-loss 0.2"
    excluding = f"{options} --missing-labels exclude_skipped"
    [strict], [lenient] = (replay(f"{each} --json")["trials"] for each in (options, excluding))
    assert lenient["threshold"] < strict["threshold"]
    assert (strict["share_left_out"], lenient["share_left_out"]) == (
        0,
        lenient["lost_labels"] / 4000,
    )
    assert "covers answered rows only" in replay(excluding)
    assert "answered rows" not in replay(options)


def test_rows_with_empty_labels_are_left_out_only_on_request(replay):
    rows = [f"{row / 400},{'' if row % 4 == 0 else int(row > 200)}\n" for row in range(400)]
    Path("data.csv").write_text("score,label\n" + "".join(rows))
    assert "row 2" in replay(f"data.csv {BINARY}", 1)
    options = f"data.csv {BINARY} --missing-labels exclude"
    assert "left out before the run: 100 (25%)" in replay(options)
    result = replay(f"{options} --json")
    assert (result["rows"], result["unlabelled_rows"]) == (300, 100)
    assert result["best_on_file"]["threshold"] == pytest.approx(0.4, abs=0.005)
    Path("data.csv").write_text("score,label\n" + "".join(rows) + "7,1\n")
    assert "row 402" in replay(options, 1)


def segmented(names=("good", "poor"), rows=6000):
    rng = np.random.default_rng(0)
    scores, segments = rng.random(rows), rng.choice([*names, ""], rows)
    labels = rng.random(rows) < scores ** np.where(segments == names[0], 1, 4)
    np.savez("data.npz", scores=scores, labels=labels, region=segments)
    return scores, labels, segments


@pytest.mark.slow
def test_each_segment_is_served_with_its_own_threshold(replay, batches):
    scores, labels, segments = segmented()
    np.savez("data.npz", scores=scores, labels=labels, region=np.where(segments, segments, "rest"))
    result = replay(f"{TRACK} --budget 0.2 --segment-column region --json")
    own, overall = (scores > np.array(batches).T) & ~labels
    found = {each["segment"]: each for each in result["thresholds"]}
    assert found[None]["own"]["risk"] == pytest.approx(overall.mean())
    for name in ("good", "poor"):
        assert found[name]["own"]["risk"] == pytest.approx(own[segments == name].mean())
        assert found[name]["under_overall"]["risk"] == pytest.approx(
            overall[segments == name].mean()
        )
    assert found["good"]["threshold"] < found["poor"]["threshold"]


@pytest.mark.slow
def test_shuffled_segments_are_judged_at_their_last_thresholds(replay):
    scores, labels, segments = segmented()
    options = f"data.npz {BINARY} --policy all --segment-column region --segments poor"
    overall, poor = replay(f"{options} --json")["thresholds"]
    for field, each in (("own", poor), ("under_overall", overall)):
        errors = (scores > each["threshold"]) & ~labels
        assert poor[field]["risk"] == pytest.approx(errors[segments == "poor"].mean())
    assert poor["own"]["risk"] < 0.1 < poor["under_overall"]["risk"]
    _, joint = replay(f"{options} --joint-confidence --json")["thresholds"]
    assert joint["threshold"] > poor["threshold"]
    assert f"covers the other {np.sum(segments != 'poor'):,} rows" in replay(options)


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_segment_names_stay_text(replay, mode):
    segmented(("<script>`x`", "a\x1b[2J"), 300)
    text = replay(f"data.npz {BINARY} --mode {mode} --segment-column region --report page.html")
    assert "a\\x1b[2J" in text
    assert "<script>" not in page()
    assert "<figcaption>&lt;script&gt;`x`: " in page()


@pytest.mark.slow
def test_two_risks_give_a_band_or_one_threshold(replay):
    scores, _ = binary()
    options = "data.npz --risk recall --at-least {0} --also precision:{0} --policy all"
    result = replay(f"{options.format(0.85)} --json --report page.html")
    approve, block = (each["threshold"] for each in result["thresholds"])
    review = np.mean((approve <= scores) & (scores <= block))
    assert review > 0.2
    assert result["bands"] == [
        {
            "segment": None,
            "approve": "recall",
            "block": "precision",
            "review_share": pytest.approx(review),
            "common_threshold": None,
        }
    ]
    assert "With every label known, none does" in page()
    assert "one rule is certified for both targets" in replay(options.format(0.6))


@pytest.mark.parametrize(
    ("times", "shown"),
    [
        (np.datetime64("2024-03-01T00") + np.arange(1000) * 4, "Apr 2024"),
        (1_709_251_200_000 + np.arange(1000) * 10_000, "01:00"),
        (np.arange(1000) / 10, ">time<"),
        (-np.arange(1000), ">events<"),
        (np.array(["noon-ish-or-so"] * 1000), ">events<"),
    ],
)
def test_plots_follow_a_time_column_that_rises(replay, times, shown):
    binary(1000, time=times)
    replay(f"{TRACK} --report page.html")
    assert shown in page()


@pytest.mark.parametrize("rows", [1, 7])
def test_a_tiny_file_in_every_mode(replay, rows):
    segmented(rows=rows)
    for mode in ("--mode track", "--in-order", ""):
        options = f"data.npz --risk precision --at-least 0.9 --also recall:0.9 {mode}"
        replay(f"{options} --segment-column labels --max-labels 1 --report page.html")
        assert not re.search(r"\bnan\b", page())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--mode track --trials 2", "remove --trials"),
        ("--horizon 1000", "needs --mode track"),
        ("--mode track --horizon 7d", "a number of events"),
        ("--initial-threshold 2", "a threshold from 0 to 1"),
        ("--initial-threshold nan", "a threshold from 0 to 1"),
        ("--time-column scores", "needs --in-order"),
        ("--joint-confidence", "needs --segment-column"),
        ("--segments good", "name their column with --segment-column"),
        ("--segment-column region --segments fair", "no row has the segment 'fair'"),
        ("--also recall", "the form precision:0.95"),
        ("--also false_positive:0.2", "named twice"),
        ("--also coverage:0.9", "read different scores or labels"),
        ("--also recall:0.9 --trials 2", "remove --trials"),
    ],
)
def test_a_wrong_option_is_explained(replay, options, message):
    segmented(rows=20)
    assert message in replay(f"data.npz {BINARY} {options}", 2)
