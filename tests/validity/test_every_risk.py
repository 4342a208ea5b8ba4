"""The promise, for every risk."""

import pytest

from rcps_ops.core.risks import RISKS
from tests.support.populations import POPULATIONS
from tests.validity.harness import assert_valid, highest_risks, population_world


@pytest.mark.parametrize(
    "name", [*RISKS, "miscoverage, raps", "miscoverage, threshold, top-k", "custom"]
)
def test_the_promise_holds(name):
    world = population_world(
        POPULATIONS[name],
        near=0.15 if name == "custom" else 0.3,
        grid_size=600 if name == "interval_miscoverage" else 100,
    )
    # With α split seven ways and few events counted, this one needs more labels to get anywhere.
    options = {"events": 800, "budget": 0.5} if name == "selective_error" else {"events": 400}
    assert_valid(highest_risks(world, rounds=3, **options))
