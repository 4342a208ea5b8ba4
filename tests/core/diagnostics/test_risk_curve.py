"""The estimate of the recent risk, while requests are open."""

import numpy as np
import pytest

from rcps_ops import make_risk
from rcps_ops.core.diagnostics.risk_curve import RecentRiskCurve
from rcps_ops.core.eprocess.records import REQUEST_RECORD


@pytest.mark.parametrize("name", ["false_negative", "false_negative_rate"])
def test_open_requests_at_a_new_threshold_leave_the_estimate_as_it_was(name):
    risk, rng = make_risk(name, 0.1, grid_size=100), np.random.default_rng(0)
    curve, scores = RecentRiskCurve(risk, has_exclusions=False), rng.random(500)
    labels = rng.random(500) < scores**2  # so that the predictions need correcting

    def request_all(served_index):
        records = np.zeros(500, REQUEST_RECORD)
        records["breakpoint"], records["r_hat"] = risk.breakpoints(scores), scores
        records["q"], records["budget"], records["served_index"] = 1, 1, served_index
        curve.add_events(records["breakpoint"], scores, records, weight=1.0, ageing=0.0)
        return records

    curve.add_labels(request_all(risk.safe_index), risk.raw_losses(scores, labels.tolist()))
    request_all(risk.safe_index // 2)
    errors, counts = curve.counts()
    np.testing.assert_allclose(errors / counts, risk.curve(scores, labels), atol=1e-9)
