"""What `auto` predicts from scores on any scale."""

import numpy as np
import pytest

from rcps_ops.core.heuristics.policies.recalibration import Recalibration
from rcps_ops.core.risks.rules import sigmoid

LOG_ODDS = np.random.default_rng(0).normal(-3, 1.5, 4000)
LOSSES = (np.random.default_rng(1).random(4000) < sigmoid(LOG_ODDS)).astype(float)


def predictions(factor, labels):
    scores = sigmoid(LOG_ODDS + np.log(factor))
    recalibration = Recalibration()
    recalibration.count(scores[:labels], LOSSES[:labels])
    recalibration.fit()
    return recalibration.apply(scores)


def test_nothing_is_predicted_before_a_loss_is_seen():
    assert not predictions(50, labels=max(int(LOSSES.argmax()), 1)).any()


@pytest.mark.parametrize("labels", [30, 4000])
@pytest.mark.parametrize("factor", [50, 1 / 50])
def test_the_scale_of_the_odds_does_not_matter(factor, labels):
    np.testing.assert_allclose(predictions(factor, labels), predictions(1, labels), atol=0.02)


def test_many_labels_bear_out_a_good_model():
    assert np.abs(predictions(1, 4000) - sigmoid(LOG_ODDS)).mean() < 0.01
