"""The promise, for every other policy."""

import numpy as np
import pytest

from rcps_ops import Calibrator
from rcps_ops.core.heuristics.policies import POLICIES
from tests.core.heuristics.policies import networks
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


class ShowsItsScores(Calibrator):
    def observe(self, scores, ids, **options):
        features = np.column_stack([scores - 0.5, scores])
        return super().observe(scores, ids, features=features, **options)


@pytest.mark.parametrize("network", ["Diverges", "Misleads"])
def test_the_promise_holds_with_a_bad_predictor(network):
    needs_torch()
    options = {"policy": "learned", "predictor": f"{networks.__name__}:{network}"}
    shares = highest_risks(binary_world(), make=ShowsItsScores, rounds=3, events=300, **options)
    assert_valid(shares, 0.05)
