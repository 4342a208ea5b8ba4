"""Where steering aims."""

import numpy as np
import pytest

from rcps_ops.core.allowance import Allowance
from rcps_ops.core.steering import Steering


@pytest.mark.parametrize(
    ("served_risk", "aim"), [(0.0935, 0.0935), (0.0925, 0.0975), (0.0, 0.1085), (0.5, 0.0785)]
)
def test_the_aim_corrects_for_the_risk_served_so_far_within_a_limit(served_risk, aim):
    steering, risks = Steering(0.1, Allowance(1.0, 1.0)), np.linspace(0.2, 0, 2001)
    counts = 1e6 * np.array([risks, np.ones(2001)])
    index = steering.choose(counts, (served_risk * 1e7, 1e7), 0.0, 2000, 0)
    assert risks[index] == pytest.approx(aim, abs=2e-4)
