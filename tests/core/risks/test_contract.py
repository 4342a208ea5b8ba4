"""What every risk must do."""

import numpy as np
import pytest

from rcps_ops.core.risks import RISKS
from rcps_ops.errors import InvalidRowsError
from tests.support.populations import POPULATIONS

TARGET = 0.2


@pytest.fixture(params=POPULATIONS)
def population(request):
    return POPULATIONS[request.param]


def test_every_risk_has_a_population():
    assert set(RISKS) <= set(POPULATIONS)


def test_each_loss_is_the_one_that_its_definition_gives(population):
    risk = population.make_risk(TARGET)
    items, labels = population.take(np.arange(60))
    scores = risk.read(items)
    raw_losses, breakpoints = (
        risk.raw_losses(scores, risk.read_labels(items, labels)),
        risk.breakpoints(scores),
    )
    for index, threshold in enumerate(risk.thresholds):
        numerator, denominator = np.transpose(
            [population.plain(*row, threshold) for row in zip(items, labels, strict=True)]
        ).astype(float)
        side, raw_loss = (index >= breakpoints).astype(int), raw_losses.at(index)
        assert ((raw_loss >= 0) & (raw_loss <= 1)).all()
        assert risk.loss_intercept[side] + risk.loss_slope[side] * raw_loss == pytest.approx(
            numerator + TARGET * (1 - denominator)
        ), threshold


def test_the_curve_is_the_risk_of_the_population_and_its_safe_end_has_none(population):
    risk = population.make_risk(TARGET)
    curve = risk.curve(population.items, population.labels)
    assert curve[::7] == pytest.approx([population.true_risk(t) for t in risk.thresholds[::7]])
    assert curve[-1] == pytest.approx(0)
    assert population.true_risk(risk.thresholds[-1]) == 0
    assert curve.max() > TARGET


def test_the_models_estimate_is_a_probability(population):
    risk = population.make_risk(TARGET)
    for index in (0, risk.safe_index // 2, risk.safe_index):
        model_r_hat = risk.estimate(risk.read(population.items), index)
        assert ((model_r_hat >= 0) & (model_r_hat <= 1)).all()


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), "high", None, [], [float("nan"), 0.5]])
def test_a_bad_item_is_named_by_its_row(population, bad):
    items = list(population.take(np.arange(4))[0])
    items[2] = bad
    with pytest.raises(InvalidRowsError) as raised:
        population.make_risk(TARGET).read(items)
    assert list(raised.value.reasons) == [2]


@pytest.mark.parametrize("bad", [float("nan"), {"class": 1}, [[1]]])
def test_a_bad_label_is_named_by_its_row(population, bad):
    items, labels = map(list, population.take(np.arange(4)))
    labels[1] = bad
    with pytest.raises(InvalidRowsError) as raised:
        population.make_risk(TARGET).read_labels(items, labels)
    assert list(raised.value.reasons) == [1]


def test_an_empty_batch_is_read(population):
    assert len(population.make_risk(TARGET).read([])) == 0
