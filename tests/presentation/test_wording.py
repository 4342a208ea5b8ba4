from decimal import Decimal

import numpy as np
import pytest

from rcps_ops import make_risk
from rcps_ops.presentation.wording import bound_percent, percent

RISK = make_risk("false_negative_rate", 0.2)
RECALL = make_risk("recall", at_least=0.8)


def share(text):
    return float(Decimal(text.removesuffix("%")) / 100)


def test_a_bound_still_holds_as_it_is_shown_and_stays_close():
    small = 10 ** np.random.default_rng(0).uniform(-8, 0, 1000)
    for bound in [*small, *(1 - small)]:
        assert -1e-12 <= share(bound_percent(RISK, bound)) - bound <= 0.011 * bound
        assert -1e-12 <= 1 - bound - share(bound_percent(RECALL, bound)) <= 0.11 * bound


@pytest.mark.parametrize(
    ("bound", "as_risk", "as_recall"),
    [(0.2004, "20.1%", "79.9%"), (0.1 + 0.2, "30%", "70%"), (0, "0%", "100%"), (1, "100%", "0%")],
)
def test_a_bound_rounds_to_the_safe_side_but_not_for_an_error_of_floating_point(
    bound, as_risk, as_recall
):
    assert (bound_percent(RISK, bound), bound_percent(RECALL, bound)) == (as_risk, as_recall)


def test_no_share_below_1_shows_as_all():
    assert [percent(1 - 10.0**-power) for power in (3, 6)] == ["99.9%", "99.9999%"]
