"""The promise, for every other policy."""

import pytest

from rcps_ops.calibration.policies import POLICIES
from tests.support.needs import needs_torch
from tests.validity.harness import assert_valid, binary_world, errors_slow, highest_risks


@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "auto"])
def test_the_promise_holds_with_slow_errors(policy):
    if policy == "learned":
        needs_torch()
    events = 40 if policy == "all" else 120
    shares = highest_risks(
        binary_world(), policy=policy, delay=errors_slow, rounds=10, events=events
    )
    assert_valid(shares, 0.05)
