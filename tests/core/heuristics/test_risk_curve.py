"""The estimate of the recent risk."""

import numpy as np
import pytest

from rcps_ops import make_risk
from rcps_ops.core.heuristics.risk_curve import RecentRiskCurve
from rcps_ops.core.proof.bounds.records import new_records

NAMES = ["false_negative", "false_negative_rate", "false_discovery_rate", "interval_miscoverage"]
SCORES = np.random.default_rng(0).random(500)
LABELS = (np.random.default_rng(1).random(500) < SCORES**2).astype(int)


def request_all(curve, risk, q=1.0, ageing=0.0):
    records = new_records(500)
    records["breakpoint"] = risk.breakpoints(SCORES)
    records["q"] = q
    curve.add_events(records["breakpoint"], None, records, weight=1.0, ageing=ageing)
    return records


def risks(curve):
    errors, counts = curve.counts()
    return errors / np.maximum(counts, 1e-9)


@pytest.fixture(params=NAMES)
def risk(request):
    return make_risk(request.param, 0.1, grid_size=100)


def test_with_every_label_the_counts_are_the_plain_ones(risk):
    curve = RecentRiskCurve(risk, has_exclusions=False)
    raw_losses = risk.raw_losses(risk.read(SCORES), LABELS.tolist())
    curve.add_labels(request_all(curve, risk), raw_losses)
    totals = risk.totals(risk.breakpoints(SCORES), raw_losses)
    np.testing.assert_allclose(curve.counts(), totals, atol=1e-9)
    assert curve.denominator_share(60) == pytest.approx(totals[1, 60] / 500)


@pytest.mark.parametrize("ageing", [0, 25])
def test_open_requests_leave_the_estimate_as_it_was(risk, ageing):
    curve = RecentRiskCurve(risk, has_exclusions=False)
    curve.add_labels(request_all(curve, risk), risk.raw_losses(risk.read(SCORES), LABELS.tolist()))
    request_all(curve, risk, ageing=ageing)
    np.testing.assert_allclose(risks(curve), risk.curve(SCORES, LABELS), atol=1e-9)


def test_a_label_that_is_taken_out_leaves_no_trace(risk):
    curve = RecentRiskCurve(risk, has_exclusions=False)
    records = request_all(curve, risk)
    wrong = risk.raw_losses(risk.read(SCORES), (1 - LABELS).tolist())
    curve.add_labels(records, wrong)
    curve.add_labels(records, wrong, sign=-1)
    curve.add_labels(records, risk.raw_losses(risk.read(SCORES), LABELS.tolist()))
    np.testing.assert_allclose(risks(curve), risk.curve(SCORES, LABELS), atol=1e-9)


def test_excluded_events_leave_both_terms_of_the_ratio(risk):
    curve = RecentRiskCurve(risk, has_exclusions=True)
    records = request_all(curve, risk)
    curve.add_labels(records[:300], risk.raw_losses(risk.read(SCORES[:300]), LABELS[:300].tolist()))
    curve.add_labels(records[300:], None)
    np.testing.assert_allclose(risks(curve), risk.curve(SCORES[:300], LABELS[:300]), atol=1e-9)


def test_the_labels_of_one_side_may_be_both_denser_and_sooner():
    risk = make_risk("false_negative_rate", 0.1, grid_size=100)
    index = int(np.argmax(risk.thresholds <= 0.5))
    curve = RecentRiskCurve(risk, has_exclusions=False)
    is_flagged = SCORES >= 0.5
    q = np.where(is_flagged, 1, 0.01)
    curve.add_labels(
        request_all(curve, risk, q), risk.raw_losses(risk.read(SCORES), LABELS.tolist())
    )
    flagged = request_all(curve, risk, q)[is_flagged]
    curve.add_labels(flagged, risk.raw_losses(SCORES[is_flagged], LABELS[is_flagged].tolist()))
    assert risks(curve)[index] == pytest.approx(risk.curve(SCORES, LABELS)[index])
    assert curve.counts()[0, index] == pytest.approx(LABELS[~is_flagged].sum())


@pytest.mark.parametrize(
    ("name", "denominator_residuals", "denominator"),
    [("false_negative", [], 20), ("false_negative_rate", [[2.0, 0, 0]], 10)],
)
def test_the_state_of_format_2_gives_the_curve_that_it_gave(
    name, denominator_residuals, denominator
):
    # Two groups of ten events, with 6 and 2 losses predicted, and 7 and 3 found.
    steps = np.array([[0, 10, 10], [0, 6, 2], [2, -1, -1], *denominator_residuals], float)
    curve = RecentRiskCurve(make_risk(name, 0.1, grid_size=100), has_exclusions=False)
    curve.restore([0.0, 0.0, [20.0, 20.0, 20.0, 20.0], np.array([0, 30, 60]), steps])
    np.testing.assert_allclose(curve.counts()[:, [0, 30, 60]], [[10, 3, 0], [denominator] * 3])
