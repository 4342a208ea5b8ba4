"""Exact tests of late, repeated, corrected, implied and contradicted labels."""

import numpy as np
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.core.state.packing import pack, unpack

RECALL = make_risk("recall", at_least=0.8, grid_size=40)
FLAGS = make_risk("false_positive", 0.2, grid_size=40)
RNG = np.random.default_rng(0)
SCORES = RNG.random(400)
TRUTH = RNG.random(400) < SCORES
IDS = np.arange(400)
MODES = pytest.mark.parametrize("mode", ["certify", "track"])
RISKS = pytest.mark.parametrize("risk", [RECALL, FLAGS], ids=["recall", "flags"])


def observed(risk, mode, reviewed=None, **settings):
    calibrator = Calibrator(risk, mode=mode, policy="uniform", budget=0.5, **settings)
    weights = 2 * SCORES if "max_weight" in settings else None
    calibrator.observe(
        SCORES, deadline=10, served_threshold=0.5, reviewed=reviewed, weights=weights
    )
    return calibrator


def evidence(calibrator):
    """All that the proofs rest on."""
    current, progress = calibrator._own.current, calibrator.progress
    if hasattr(current, "account"):
        own = [current.account.debt.total, current.account.debt.worst]
    else:
        own = current.sums.between(0, current.risk.safe_index)[:, -1].ravel()
    return pytest.approx([*own, progress.risk_bound], abs=1e-8)


def estimates(calibrator):
    progress, counts = calibrator.progress, calibrator._own.current.curve.counts()
    return pytest.approx([progress.served_risk, progress.labels, *counts.ravel()], abs=1e-6)


def restarted(calibrator, *arguments, **settings):
    fresh = observed(*arguments, **settings)
    fresh.restore(unpack(pack(calibrator.snapshot())))
    return fresh


@MODES
@RISKS
@pytest.mark.parametrize("missing_labels", ["error", "exclude_skipped"])
@pytest.mark.parametrize("before", ["time-out", "null"])
def test_a_late_label_leaves_what_a_prompt_one_does_however_often_it_comes(
    before, missing_labels, risk, mode
):
    prompt, late = (observed(risk, mode, missing_labels=missing_labels) for _ in "12")
    awaited = prompt.settle(IDS, TRUTH)
    late.expire(10) if before == "time-out" else late.settle(IDS, [None] * 400)
    assert late.settle(IDS, TRUTH).tolist() == awaited.tolist()
    assert not late.settle(IDS, TRUTH).any()
    assert evidence(late).expected == evidence(prompt)
    assert estimates(late).expected == estimates(prompt)
    assert (late.progress.missing, late.progress.excluded) == (0, 0)
    takes_back = before == "null" and missing_labels == "exclude_skipped"
    assert late.progress.contradictions == takes_back * awaited.sum()


def test_under_exclude_a_time_out_is_final():
    calibrator = observed(FLAGS, "certify", missing_labels="exclude")
    calibrator.expire(10)
    assert not calibrator.settle(IDS, TRUTH).any()


@MODES
@RISKS
@pytest.mark.parametrize("settings", [{}, {"max_weight": 1.5}], ids=["plain", "weighted"])
def test_the_proofs_take_the_latest_label_at_its_deadline_and_the_estimates_at_once(
    settings, risk, mode
):
    final, silent = observed(risk, mode, **settings), observed(risk, mode, **settings)
    final.settle(IDS, TRUTH)
    corrected = observed(risk, mode, corrections=True, **settings)
    corrected.settle(IDS[::2], [None] * 200)
    corrected.settle(IDS, ~TRUTH)
    corrected = restarted(corrected, risk, mode, corrections=True, **settings)
    corrected.settle([*IDS, *IDS], [*~TRUTH, *TRUTH])
    corrected.settle(IDS, [None] * 400)
    assert evidence(corrected).expected == evidence(silent)
    assert estimates(corrected).expected == estimates(final)
    progress = corrected.progress
    assert (progress.pending, progress.provisional) == (0, progress.requests)

    assert corrected.expire(10) == 0
    assert evidence(corrected).expected == evidence(final)
    assert estimates(corrected).expected == estimates(final)
    assert not corrected.settle(IDS, TRUTH).any()
    assert corrected.progress.contradictions == 0


@MODES
@RISKS
@pytest.mark.parametrize("corrections", [False, True])
def test_silence_until_the_deadline_is_a_negative_label(corrections, risk, mode):
    explicit, silent = observed(risk, mode), observed(risk, mode)
    explicit.settle(IDS, TRUTH)
    implied = observed(risk, mode, missing_labels="negative", corrections=corrections)
    implied.settle(IDS[TRUTH], TRUTH[TRUTH])
    implied.expire(9)
    assert evidence(implied).expected == evidence(silent)
    # The positives alone are no sample. Only recall, which counts nothing else, may use them.
    assert implied.progress.served_risk is None
    counts = implied._own.current.curve.counts()
    np.testing.assert_allclose(
        counts, explicit._own.current.curve.counts() * (risk is RECALL), atol=1e-6
    )

    implied.expire(10)
    assert evidence(implied).expected == evidence(explicit)
    assert estimates(implied).expected == estimates(explicit)
    with pytest.warns(RuntimeWarning, match="in doubt"):
        assert not implied.settle(IDS, np.ones(400)).any()
    assert (
        implied.progress.contradictions
        == explicit.progress.labels - silent.settle(IDS[TRUTH], TRUTH[TRUTH]).sum()
    )


def test_without_corrections_the_first_label_stands_before_the_deadline_too():
    calibrator = Calibrator(RECALL, policy="all", missing_labels="negative")
    calibrator.observe([0.1], deadline=1, served_threshold=0.5)
    assert calibrator.settle([0], [1]).all()
    assert not calibrator.settle([0], [0]).any()
    calibrator.expire(1)
    assert (calibrator.progress.contradictions, calibrator.progress.risk_bound) == (1, 1)


@pytest.mark.parametrize("settings", [{"corrections": True}, {"missing_labels": "negative"}])
def test_labels_that_wait_for_a_deadline_need_one(settings):
    with pytest.raises(RcpsOpsError, match="deadline"):
        Calibrator(RECALL, **settings).observe([0.5])


def test_contradictions_count_once_within_the_memory_and_put_the_bound_in_doubt():
    calibrator = Calibrator(FLAGS, policy="all", remembered_ids=1000)
    for _ in range(30):
        calibrator.settle(calibrator.observe([0.9] * 100).ids, [1] * 100)
    for _ in range(2):
        calibrator.settle([0, 2000, 2001, 2002], [0, 0, "true", None])
    assert (calibrator.progress.contradictions, calibrator.progress.is_in_doubt) == (1, False)
    # A tenth of the target, in 3,000 events, is 60 errors.
    calibrator.settle(range(2001, 2060), [0] * 59)
    assert not calibrator.progress.is_in_doubt
    with pytest.warns(RuntimeWarning, match="in doubt"):
        calibrator.settle([2999], [0])
    calibrator.reset()
    calibrator.settle(range(2100, 2900), [0] * 800)
    assert (calibrator.progress.contradictions, calibrator.progress.is_in_doubt) == (861, False)


def test_contradictions_put_a_segments_threshold_in_doubt_too():
    calibrator = Calibrator(FLAGS, policy="all", segments=["x"])
    calibrator.settle(calibrator.observe([0.9] * 200, segments=["x"] * 200).ids, [1] * 200)
    assert not calibrator.get(segment="x").progress.is_in_doubt
    with pytest.warns(RuntimeWarning, match="in doubt"):
        calibrator.settle(range(50), [0] * 50)
    assert calibrator.get(segment="x").progress.is_in_doubt


@MODES
def test_a_reviewed_event_counts_in_full_and_is_never_requested(mode):
    is_reviewed = SCORES > 0.5
    calibrator = observed(FLAGS, mode, reviewed=is_reviewed)
    records = calibrator._own.current.pending.records
    assert records["key"][records["is_reviewed"]].tolist() == IDS[is_reviewed].tolist()
    assert (records["q"][records["is_reviewed"]] == 1).all()
    calibrator.settle(IDS, TRUTH)
    progress = calibrator.progress
    assert progress.labels == progress.requests + is_reviewed.sum()
    assert progress.served_risk == pytest.approx(np.mean(is_reviewed & ~TRUTH))
    assert progress.risk_bound < progress.served_risk + 1 / 400


@pytest.mark.parametrize("policy", ["auto", "all"])
def test_free_labels_that_never_come_neither_pause_sampling_nor_fill_the_memory(policy):
    calibrator = Calibrator(FLAGS, policy=policy, max_pending=20, budget=0.01)
    is_reviewed = np.arange(500) >= (10 if policy == "all" else 250)
    for _ in range(12):
        requests = calibrator.observe(np.full(500, 0.9), reviewed=is_reviewed)
        assert not is_reviewed[requests.rows].any()
        calibrator.settle(requests.ids, [1] * len(requests.ids))
    assert calibrator.progress.skipped == 0
    assert len(calibrator._own.current.pending) <= 2 * 25 * 20


def test_the_budget_goes_to_the_events_that_are_not_reviewed():
    calibrator, rng = Calibrator(RECALL, policy="uniform"), np.random.default_rng(0)
    for _ in range(10):
        ids = rng.integers(2**60, size=2000)
        calibrator.observe(rng.random(2000), ids, reviewed=rng.random(2000) < 0.6)
    # Five standard deviations are 155, and the first block is planned for all events.
    assert calibrator.progress.requests == pytest.approx(1000, abs=175)


@pytest.mark.parametrize(
    ("reviewed", "expected"), [("flagged", [1, 2, 3, 4]), ("review", [1, 2, 4])]
)
def test_a_setting_marks_what_the_served_thresholds_send_to_review(reviewed, expected):
    calibrator = Calibrator(
        {"approve": RECALL, "block": FLAGS},
        policy="all",
        reviewed=reviewed,
        initial_threshold={"approve": 0.31, "block": 0.71},
    )
    stated = {"approve": [np.nan] * 4 + [0.1, 0.5]}
    requests = calibrator.observe([0.3, 0.31, 0.71, 0.72, 0.2, 0.4], served_threshold=stated)
    assert sorted({*range(6)} - {*requests.ids}) == expected


@pytest.mark.parametrize("name", ["precision", "recall"])
def test_a_file_that_keeps_few_negatives_is_judged_as_the_traffic(name):
    # Above 0.5 the file has a precision of 95%, and the traffic one of 66%.
    scores = np.repeat([0.9, 0.9, 0.1, 0.1], [1900, 100, 100, 2000])
    labels = np.repeat([1, 0, 1, 0], [1900, 100, 100, 2000])
    plain, weighted = (Calibrator(make_risk(name, at_least=0.9)) for _ in "12")
    plain.warm_start(scores, labels)
    weighted.warm_start(scores, labels, sample_weight=np.where(labels, 1, 10))
    assert 0.1 <= plain.threshold <= 0.9
    assert weighted.threshold == (plain.threshold if name == "recall" else 1)


def test_a_weighted_sample_gets_no_binomial_test_and_keeps_all_of_alpha():
    rows = 20  # enough for the binomial test, and too few for the bets
    calibrator = Calibrator(FLAGS)
    calibrator.warm_start([1.0] * rows, [1] * rows, sample_weight=[1.01] + [1] * (rows - 1))
    assert calibrator.status == "warming_up"
    assert not calibrator._own.current._has_fixed_sample_test


@MODES
def test_weights_count_in_the_figures_up_to_their_limit(mode):
    calibrator = Calibrator(RECALL, mode=mode, policy="all", max_weight=100)
    calibrator.observe([0.1, 0.9, 0.9, 0.1], weights=[300, 20, 5, 0], served_threshold=0.5)
    calibrator.settle(range(4), [1] * 4)
    progress = calibrator.progress
    assert (progress.served_risk, progress.cut_weight_share) == pytest.approx((0.8, 200 / 325))
    assert progress.risk_bound >= 0.8
    if mode == "track":
        assert calibrator._own.current.account.debt.total == pytest.approx(1 - 0.2 * 1.25)


@pytest.mark.parametrize("weights", [None, [1, -1], [1, None], [1, np.nan], [1, "a"], [1]])
def test_a_missing_or_negative_weight_is_refused(weights):
    calibrator = Calibrator(RECALL, max_weight=10)
    with pytest.raises(RcpsOpsError, match="weight"):
        calibrator.observe([0.5, 0.5], weights=weights)
    assert calibrator.progress.events == 0


def test_the_estimates_wait_for_the_deadline_once_many_labels_have_been_overturned():
    calibrator = Calibrator(FLAGS, policy="all", corrections=True)
    calibrator.observe([0.9] * 10, deadline=1, served_threshold=0.5)
    calibrator.settle(range(4), [0] * 4)
    calibrator.settle([0, 1], [1, 1])
    calibrator.settle(range(4, 10), [0] * 6)
    calibrator.settle([9], [1])
    assert (calibrator.progress.labels, calibrator.progress.served_risk) == (10, 0.5)
    calibrator.expire(1)
    assert calibrator.progress.served_risk == pytest.approx(0.7)
