import numpy as np
import pytest

from rcps_ops.evaluation.simulation import Population, paper_population, run_trials, stops_until


def test_the_population_has_the_papers_risk():
    population = paper_population()
    thresholds = population.risk.thresholds
    assert population.curve == pytest.approx((1 - thresholds) ** 2 / 2, abs=5e-5)
    assert thresholds[population.best] == pytest.approx(1 - 0.2**0.5, abs=0.001)


def test_trials_differ_and_a_seed_repeats_them():
    population = paper_population(5000)
    first, again, other = (run_trials(population, "auto", [150], 4, seed=s) for s in (0, 0, 1))
    assert np.array_equal(first.events, again.events)
    assert not np.array_equal(first.events, other.events)
    assert len(set(first.thresholds[:, 0])) > 1


def test_unsafe_thresholds_are_counted():
    honest = paper_population(5000)
    misjudged = Population(honest.risk, honest.data)
    vars(misjudged)["curve"] = 10 * honest.curve
    assert run_trials(misjudged, "all", [400], 3).ever_unsafe.all()


@pytest.mark.parametrize("labels", [1, 7, 2500, 3001])
def test_stops_end_at_the_labels_asked_for(labels):
    stops = stops_until(labels)
    assert stops[0] >= 1
    assert stops[-1] == labels
