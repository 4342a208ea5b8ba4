import numpy as np
import pytest
from scipy.stats import binom

from rcps_ops import Calibrator, make_risk
from rcps_ops.service.monitoring.status import share_at_target_interval

RUNS = 60


# With uniform, calibrated scores, the share of events on the safe side is known.
# A precision that is not yet certified has few labels near its target, and so a wide interval.
@pytest.mark.parametrize(
    ("measure", "share", "widest"), [("recall", 1 - 0.1**0.5, 0.15), ("precision", 0.8, 0.6)]
)
def test_the_interval_of_a_versions_cost_holds_the_truth(measure, share, widest):
    intervals = []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        calibrator = Calibrator(make_risk(measure, at_least=0.9), budget=0.2, seed=seed)
        for scores in rng.random((4, 1000)):
            requests = calibrator.observe(scores)
            calibrator.settle(requests.ids, (rng.random(1000) < scores)[requests.rows])
        [controller] = calibrator._group
        intervals.append(share_at_target_interval(controller.current))
    misses = sum(not low <= share <= high for low, high in intervals)
    assert misses <= binom.isf(1e-3, RUNS, 0.05)
    assert np.median(np.diff(intervals)) < widest
